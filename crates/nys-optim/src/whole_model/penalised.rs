//! An objective with its penalty added, its results checked and its work counted.

use std::cell::Cell;

use burn::tensor::Tensor;
use nys_core::internal::host::to_host;
use nys_core::internal::products::dot;
use nys_core::{Curvature, Result, Seed, Space};

use super::finite::finite;
use super::objective::{Cost, Evaluation, Objective, Sample, no_samples};
use super::report::EvaluationCounts;
use super::settings::Settings;
use super::stream::Stream;

/// Rounding changes a loss by up to this many machine epsilons,
const ROUNDING: f64 = 8.0;
/// or by this share of it, as cancellation in badly scaled data goes far above f64's epsilon.
const SMALLEST_NOISE: f64 = 1e-10;

/// A loss with dropout may vary by this many standard errors: three of the difference of two such losses.
const DROPOUT_ERRORS: f64 = 3.0 * std::f64::consts::SQRT_2;

/// An objective whose steps may have dropout, which its full gradient leaves out.
pub(crate) trait MayDrop {
    /// The whole data set's loss and gradient with dropout, and that loss's standard error. `None` if there is no
    /// dropout. No two calls may have the same `masks`.
    fn with_dropout(&self, weights: &Tensor<1>, masks: Seed) -> Result<Option<(Evaluation, f64)>>;
}

/// What an algorithm works on. Variables of this type are named `problem`.
pub(crate) struct PenalisedObjective<'a, O> {
    pub objective: &'a O,
    /// The same objective, if it is a module.
    pub module: Option<&'a dyn MayDrop>,
    pub settings: &'a Settings,
    pub space: Space,
    pub cost: Cost,
    /// The largest l2 strength of any weight: what the preconditioner is shifted by.
    pub shift: f64,
    /// Each weight's l2 strength, `[dim]`, where they differ.
    strengths: Option<Tensor<1>>,
    counts: Cell<EvaluationCounts>,
    measured_noise: Cell<f64>,
}

impl<'a, O: Objective> PenalisedObjective<'a, O> {
    pub fn new(objective: &'a O, settings: &'a Settings, space: Space) -> Result<Self> {
        if objective.samples() == 0 {
            return Err(no_samples());
        }
        let strengths = objective.penalty_shares().map(|shares| shares * settings.l2);
        let shift = match &strengths {
            Some(strengths) => {
                space.check("penalty", strengths)?;
                to_host(strengths.clone().max())?[0]
            }
            None => settings.l2,
        };
        let cost = objective.cost(space.dim());
        Ok(Self {
            objective,
            module: None,
            settings,
            space,
            cost,
            shift,
            strengths,
            counts: Cell::default(),
            measured_noise: Cell::new(0.0),
        })
    }

    /// The random stream for one purpose.
    pub fn seed(&self, stream: Stream, index: usize) -> Seed {
        stream.seed(self.settings.seed, index)
    }

    pub fn evaluations(&self) -> EvaluationCounts {
        self.counts.get()
    }

    pub fn gradient(&self, weights: &Tensor<1>, batch: &O::Batch, seed: Seed) -> Result<Evaluation> {
        self.count(|counts| counts.batch += 1);
        self.penalise(self.objective.gradient(weights, batch, seed)?, weights)
    }

    pub fn loss(&self, weights: &Tensor<1>, batch: &O::Batch, seed: Seed) -> Result<f64> {
        self.count(|counts| counts.batch += 1);
        let penalty =
            self.penalty_gradient(weights).map_or(Ok(0.0), |from_penalty| dot(&from_penalty, weights))?;
        finite(self.objective.loss(weights, batch, seed)? + 0.5 * penalty, "loss")
    }

    pub fn full_gradient(&self, weights: &Tensor<1>, seed: Seed) -> Result<Point> {
        self.point(weights, self.objective.full_gradient(weights, seed)?)
    }

    /// SVRG's snapshot at `weights`. Its loss and its gradient's norm have dropout, as the steps do. The gradient
    /// itself has none: it must be the mean of the batches' gradients there, which are compared with it.
    pub fn snapshot(&self, weights: &Tensor<1>, seed: Seed, masks: Seed) -> Result<Point> {
        let plain = self.full_gradient(weights, seed)?;
        let Some(module) = self.module else { return Ok(plain) };
        let Some((found, error)) = module.with_dropout(weights, masks)? else { return Ok(plain) };
        self.allow_for_noise(DROPOUT_ERRORS * error);
        Ok(Point { gradient: plain.gradient, ..self.point(weights, found)? })
    }

    /// Counts and penalises what a pass over all the data has `found`.
    fn point(&self, weights: &Tensor<1>, found: Evaluation) -> Result<Point> {
        self.count(|counts| counts.full += 1);
        let Evaluation { loss, gradient } = self.penalise(found, weights)?;
        let gradient_norm = finite(dot(&gradient, &gradient)?, "gradient")?.sqrt();
        Ok(Point { weights: weights.clone(), loss, gradient, gradient_norm })
    }

    /// The batch's unpenalised loss, and SVRG's variance-reduced gradient.
    pub fn corrected_gradient(
        &self,
        weights: &Tensor<1>,
        snapshot: &Point,
        batch: &O::Batch,
        seed: Seed,
    ) -> Result<Evaluation> {
        self.count(|counts| counts.batch += 2);
        let change = self.objective.gradient_change(weights, &snapshot.weights, batch, seed)?;
        self.space.check("gradient", &change.gradient)?;
        let mut gradient = change.gradient + snapshot.gradient.clone();
        if let Some(from_penalty) = self.penalty_gradient(&(weights.clone() - snapshot.weights.clone())) {
            gradient = gradient + from_penalty;
        }
        Ok(Evaluation { loss: finite(change.loss, "loss")?, gradient })
    }

    /// The curvature of the loss, and of the penalty too if `penalised`.
    pub fn curvature<'b>(
        &'b self,
        weights: &Tensor<1>,
        sample: Sample<'b, O::Batch>,
        seed: Seed,
        penalised: bool,
    ) -> Result<impl Curvature + use<'a, 'b, O>> {
        Ok(CountedCurvature {
            inner: self.objective.curvature(weights, sample, seed)?,
            problem: self,
            penalised,
        })
    }

    /// A bound on how far the loss at `point` is above the minimum.
    pub fn excess_bound(&self, point: &Point) -> Result<Option<f64>> {
        let l2 = self.settings.l2;
        // The paper's Lemma 5: an l2 penalty makes a convex loss strongly convex.
        let strongly_convex = self.settings.convex && l2 > 0.0 && self.strengths.is_none();
        let own = self.objective.excess_bound_at(&point.weights, point.loss, &point.gradient, l2)?;
        Ok(own.or_else(|| strongly_convex.then(|| point.gradient_norm.powi(2) / (2.0 * l2))))
    }

    /// The change in `loss` that rounding or measured noise alone can cause.
    pub fn noise(&self, loss: f64) -> f64 {
        let rounding = (ROUNDING * self.space.epsilon()).max(SMALLEST_NOISE) * loss.abs();
        rounding.max(self.measured_noise.get())
    }

    /// Takes losses to vary by `noise`, for the rest of this step.
    pub fn allow_for_noise(&self, noise: f64) {
        self.measured_noise.set(noise);
    }

    /// The penalty's gradient at each vector along the last axis, which is also its Hessian times that vector.
    fn penalty_gradient<const D: usize>(&self, vectors: &Tensor<D>) -> Option<Tensor<D>> {
        (self.settings.l2 > 0.0).then(|| match &self.strengths {
            Some(strengths) => vectors.clone() * strengths.clone().unsqueeze(),
            None => vectors.clone() * self.settings.l2,
        })
    }

    fn penalise(&self, mut found: Evaluation, weights: &Tensor<1>) -> Result<Evaluation> {
        self.space.check("gradient", &found.gradient)?;
        if let Some(from_penalty) = self.penalty_gradient(weights) {
            found.loss += 0.5 * dot(&from_penalty, weights)?;
            found.gradient = found.gradient + from_penalty;
        }
        finite(found.loss, "loss")?;
        Ok(found)
    }

    fn count(&self, change: impl FnOnce(&mut EvaluationCounts)) {
        let mut counts = self.counts.get();
        change(&mut counts);
        self.counts.set(counts);
    }
}

/// Weights, `[dim]`, with the whole data set's penalised loss and gradient there.
#[derive(Debug, Clone)]
pub(crate) struct Point {
    pub weights: Tensor<1>,
    pub loss: f64,
    pub gradient: Tensor<1>,
    pub gradient_norm: f64,
}

struct CountedCurvature<'a, 'b, O> {
    inner: Box<dyn Curvature + 'b>,
    problem: &'b PenalisedObjective<'a, O>,
    penalised: bool,
}

impl<O: Objective> Curvature for CountedCurvature<'_, '_, O> {
    fn space(&self) -> Space {
        self.problem.space.clone()
    }

    fn apply(&mut self, block: Tensor<2>) -> Result<Tensor<2>> {
        self.problem.count(|counts| counts.products += block.dims()[0]);
        let product = self.inner.apply(block.clone())?;
        self.problem.space.check("curvature product", &product)?;
        Ok(match self.penalised.then(|| self.problem.penalty_gradient(&block)).flatten() {
            Some(from_penalty) => product + from_penalty,
            None => product,
        })
    }
}
