//! One call of the user's function.

use std::fmt;

use serde::{Deserialize, Serialize};

use crate::table::{percent, rounded};

/// What the function that a [`Compare`](crate::Compare) calls may return: a validation loss as `f64` or `f32`, or
/// a `Result` of either.
pub trait ValidationLoss {
    /// The loss, or why there is none.
    fn into_loss(self) -> Result<f64, String>;
}

impl ValidationLoss for f64 {
    fn into_loss(self) -> Result<f64, String> {
        Ok(self)
    }
}

impl ValidationLoss for f32 {
    fn into_loss(self) -> Result<f64, String> {
        Ok(self.into())
    }
}

impl<L: ValidationLoss, E: fmt::Display> ValidationLoss for Result<L, E> {
    fn into_loss(self) -> Result<f64, String> {
        self.map_err(|error| format!("{error:#}"))?.into_loss()
    }
}

/// What the function that [`run_curves`](crate::Compare::run_curves) calls may return: `()`, the `LearningResult` of
/// Burn's `Learner`, or a `Result` of either.
pub trait TrainingResult {
    /// Why the run failed, if it did.
    fn into_result(self) -> Result<(), String>;
}

impl TrainingResult for () {
    fn into_result(self) -> Result<(), String> {
        Ok(())
    }
}

impl<R: TrainingResult, E: fmt::Display> TrainingResult for Result<R, E> {
    fn into_result(self) -> Result<(), String> {
        self.map_err(|error| format!("{error:#}"))?.into_result()
    }
}

/// A validation loss in the course of a run.
#[derive(Debug, Clone, Copy, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct CurvePoint {
    /// The steps or epochs before it.
    pub steps: usize,
    /// The time since the run began.
    pub seconds: f64,
    /// The loss.
    pub loss: f64,
}

/// One run of a comparison, and how it ended. It prints as one line.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Run {
    /// The optimizer's name.
    pub optimizer: String,
    /// The peak learning rate.
    pub rate: f64,
    /// The run's length.
    pub steps: usize,
    /// Its seed.
    pub seed: u64,
    /// Its validation loss, which for a curve is the lowest; or `None` if it diverged or failed.
    pub loss: Option<f64>,
    /// The error that it returned, or the message of its panic.
    pub failure: Option<String>,
    /// The time that the whole call took.
    pub seconds: f64,
    /// The finite losses that it recorded, in a comparison of curves.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub curve: Option<Vec<CurvePoint>>,
    /// Whether its steps are a `Learner`'s epochs.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub counts_epochs: bool,
    /// For [`with_progress`](crate::Compare::with_progress): the share of the budget that is spent after this run.
    #[serde(skip)]
    pub budget_spent: Option<f64>,
}

impl Run {
    /// A curve may stop early.
    pub(super) fn steps_taken(&self) -> usize {
        self.curve.iter().flatten().next_back().map_or(self.steps, |last| last.steps)
    }

    /// The loss, which is infinite if there is none.
    pub(super) fn score(&self) -> f64 {
        self.loss.unwrap_or(f64::INFINITY)
    }
}

impl fmt::Display for Run {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        let Self { optimizer, rate, steps, seed, seconds, .. } = self;
        self.budget_spent.iter().try_for_each(|&share| write!(f, "[{} of the budget] ", percent(share)))?;
        let unit = if self.counts_epochs { "epochs" } else { "steps" };
        write!(f, "{optimizer}, learning rate {rate}, {steps} {unit}, seed {seed}: ")?;
        match (self.loss, &self.failure) {
            (Some(loss), _) => write!(f, "loss {} in {} s", rounded(loss, 4), rounded(*seconds, 2)),
            (None, Some(failure)) => write!(f, "failed: {failure}"),
            (None, None) => write!(f, "diverged"),
        }
    }
}
