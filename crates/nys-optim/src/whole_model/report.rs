//! What a step tells its caller.

use std::fmt;

use nys_core::Error;

/// What a call did, and every choice that self-tuning made.
#[derive(Debug, Clone, PartialEq, Default)]
#[non_exhaustive]
pub struct Report {
    /// The loss, l2 penalty included. From [`NysSgd::step`](crate::NysSgd::step), the batch's before
    /// the step; otherwise the whole data set's at the latest point where it is known.
    pub loss: f64,
    /// Directions in the sketch (the paper's `k`).
    pub rank: usize,
    /// The preconditioner's damping (the paper's `rho`), without the l2 shift; 0 with no sketch.
    pub damping: f64,
    /// The multiple of the preconditioned direction that was taken (the paper's `eta`).
    pub step_size: f64,
    /// Whether the sketch was refreshed.
    pub refreshed: bool,
    /// Whether a bad epoch or step was undone.
    pub undone: bool,
    /// Epochs finished so far: refresh intervals or passes for `NysSgd`, steps for `NysNewtonCg`.
    pub epochs: usize,
    /// The work that this call did.
    pub evaluations: EvaluationCounts,
    /// A proven bound on `loss / minimum - 1`, for a convex loss with an l2 penalty.
    pub gap: Option<f64>,
    /// Why going on is of no use, if so.
    pub stop: Option<Stop>,
    /// A problem that slows training without stopping it.
    pub warning: Option<Warning>,
}

/// Counts of work.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Default)]
#[non_exhaustive]
pub struct EvaluationCounts {
    /// Losses or gradients of one batch.
    pub batch: usize,
    /// Gradients of the whole data set.
    pub full: usize,
    /// Vectors multiplied by a curvature.
    pub products: usize,
}

impl std::ops::AddAssign for EvaluationCounts {
    fn add_assign(&mut self, more: Self) {
        *self = Self {
            batch: self.batch + more.batch,
            full: self.full + more.full,
            products: self.products + more.products,
        };
    }
}

/// Why a run ended.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum Stop {
    /// [`Report::gap`] is within the tolerance.
    Converged,
    /// Neither the loss nor the gradient shrinks any more, and no gap within the tolerance is proven.
    Stalled,
    /// The epochs allowed are used up.
    MaxEpochs,
    /// The caller's observer ended the run.
    Interrupted,
    /// A linear model without a penalty separates the classes, or some rows of them. Its loss falls for as long
    /// as its weights grow, so there is no minimum.
    Separable,
}

impl fmt::Display for Stop {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Converged => "converged: the gap is proven to be within the tolerance",
            Self::Stalled => {
                "stalled: this precision allows no more progress; proving a gap takes a convex loss, \
                 a positive l2 strength, and perhaps f64 or a looser tolerance"
            }
            Self::MaxEpochs => "out of epochs: allow more, or raise the rank",
            Self::Interrupted => "interrupted by the caller",
            Self::Separable => {
                "the classes are separable, wholly or in part, so the weights would grow for ever: \
                 use a positive l2 strength"
            }
        })
    }
}

/// A problem that slows training without stopping it. It also goes to the `log` crate.
#[derive(Debug, Clone, Copy, PartialEq)]
#[non_exhaustive]
pub enum Warning {
    /// The curvature products are far from symmetric, so most of the sketch is noise and left out.
    NoisyCurvature {
        /// Their estimated relative error.
        asymmetry: f64,
    },
    /// Other parameters are frozen than in the last step or the record, so the sketch, the momentum
    /// and the snapshot started over.
    Restarted,
}

impl fmt::Display for Warning {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self::NoisyCurvature { asymmetry } = self else {
            return f
                .write_str("other parameters are frozen than before, so the optimizer's state starts over");
        };
        write!(
            f,
            "curvature products are about {:.0}% wrong, as when kinks (ReLU, max) spoil the Hessian: \
             return `Loss::cross_entropy`, `Loss::custom` or their like, which use Gauss-Newton; \
             if you do, the device may round its products, as TF32 does",
            100.0 * asymmetry
        )
    }
}

/// A failed step. The optimizer's state is as it was, and so is the model inside this error.
#[derive(thiserror::Error)]
#[error("{error}")]
#[non_exhaustive]
pub struct StepError<M> {
    /// What went wrong.
    pub error: Error,
    model: Box<M>,
}

impl<M> StepError<M> {
    pub(crate) fn new(model: M, error: Error) -> Self {
        Self { error, model: Box::new(model) }
    }

    /// Gives the model back.
    pub fn into_model(self) -> M {
        *self.model
    }
}

// Leaves the model out: `main` prints an error that it returns with `Debug`.
impl<M> fmt::Debug for StepError<M> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "StepError({})", self.error)
    }
}

/// The updated model and a report, or an error that holds the model unchanged.
pub type StepResult<M> = Result<(M, Report), StepError<M>>;
