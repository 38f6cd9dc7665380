//! When `NysSvrg` refreshes, how far it steps, and when it takes an epoch back. None of this is the paper's,
//! and its presets turn it off. The constants were chosen as those of `tuning` were.

use burn::tensor::Tensor;
use nys_core::Result;

use super::config::NysSvrgConfig;
use super::state::{Reason, SvrgState};
use crate::tuning::cost::svrg_epoch_cost;
use crate::tuning::request::{CURVATURE_SAMPLES, SketchRequest};
use crate::tuning::step::smoothness;
use crate::whole_model::finite::unless_overflow;
use crate::whole_model::objective::{Evaluation, Objective};
use crate::whole_model::penalised::{PenalisedObjective, Point};
use crate::whole_model::stream::Stream;

/// An epoch ends at once, to be undone, when a batch's loss is this many times the snapshot's.
const DIVERGED: f64 = 1e3;
/// An epoch is slow if it leaves more than this share of the gradient's norm.
const SLOW: f64 = 0.3;
/// The automatic step, over the longest that is stable on one batch: other batches may be sharper.
const SAFETY: f64 = 0.75;
/// The share of one halving that a good epoch takes back.
const RECOVERY: f64 = 0.25;
/// An epoch shrinks the error along an eigenvalue `l` by about `exp(-steps * step * l / damping)`. An
/// exponent of this size is fast enough.
const FAST_EXPONENT: f64 = 6.0;
/// The credit that an epoch earns, over its own cost: before this many refreshes or when slow, and otherwise.
const EARLY_REFRESHES: usize = 2;
const EAGER_EARNINGS: f64 = 1.5;
const USUAL_EARNINGS: f64 = 0.25;

impl SvrgState {
    /// What a batch gave, or `None` if the automatic step has led to a loss that is huge or not finite. Data
    /// that is at fault then fails in the snapshot's full gradient.
    pub(super) fn unless_diverged(
        &self,
        config: &NysSvrgConfig,
        found: Result<Evaluation>,
        snapshot: &Point,
    ) -> Result<Option<Evaluation>> {
        let limit = DIVERGED * snapshot.loss.abs().max(1.0);
        if !config.auto_step {
            return found.map(Some);
        }
        let found = if self.counters.position == 0 { Some(found?) } else { unless_overflow(found)? };
        Ok(found.filter(|found| found.loss <= limit))
    }

    pub(super) fn step_size(&self, config: &NysSvrgConfig, lr: f64) -> f64 {
        let counters = &self.counters;
        if config.auto_step { lr * SAFETY * counters.halvings.factor() / counters.smoothness } else { lr }
    }

    /// Refreshes the sketch if that is due, and measures the step on the first `batch`. Returns whether it
    /// refreshed.
    pub(super) fn open_epoch<O: Objective>(
        &mut self,
        config: &NysSvrgConfig,
        problem: &PenalisedObjective<O>,
        weights: &Tensor<1>,
        batch: &O::Batch,
        samples: usize,
    ) -> Result<bool> {
        let counters = &mut self.counters;
        let steps_in_a_pass = problem.objective.samples().div_ceil(samples.max(1));
        let steps = config.epoch_steps.unwrap_or(steps_in_a_pass) as f64;
        let request = SketchRequest {
            negligible_eigenvalue: problem.shift * steps / FAST_EXPONENT,
            applications: steps,
            grow_when_flat: counters.slow && problem.shift > 0.0,
            samples: CURVATURE_SAMPLES,
            prefers_rank_to_samples: true,
        };
        let eager = counters.slow || self.tuner.ledger.refreshes < EARLY_REFRESHES;
        let earnings = if eager { EAGER_EARNINGS } else { USUAL_EARNINGS };
        self.tuner.ledger.credit += svrg_epoch_cost(problem, steps, samples) * earnings;
        let refresh = match config.shared.refresh_interval {
            _ if self.tuner.preconditioner.is_none() => true,
            Some(interval) => counters.since_refresh >= interval,
            None => self.tuner.can_pay(problem, &request),
        };
        if refresh {
            self.tuner.refresh(problem, weights, &request)?;
            counters.since_refresh = 0;
        }
        counters.since_refresh += 1;
        if config.auto_step {
            let seed = problem.seed(Stream::Smoothness, counters.epochs);
            counters.smoothness =
                smoothness(self.tuner.preconditioner.as_ref(), problem, weights, batch, seed)?;
        }
        Ok(refresh)
    }

    /// The next snapshot, and whether the epoch was undone. There is no `candidate` after divergence.
    pub(super) fn close_epoch<O: Objective>(
        &mut self,
        config: &NysSvrgConfig,
        problem: &PenalisedObjective<O>,
        before: Point,
        candidate: Option<Tensor<1>>,
    ) -> Result<(Point, bool)> {
        let counters = &mut self.counters;
        counters.epochs += 1;
        let after =
            candidate.map(|weights| counters.snapshot(problem, &weights, Reason::EndOfEpoch)).transpose();
        let after = if config.auto_step { unless_overflow(after)?.flatten() } else { after? };
        let is_good = |after: &Point, before: &Point| {
            !config.auto_step || after.loss <= before.loss + problem.noise(before.loss)
        };
        let (point, undone) = match after {
            Some(after) if is_good(&after, &before) => (after, false),
            // Noise or new data may be the cause, so the old snapshot is measured again.
            after => {
                let before_again = counters.snapshot(problem, &before.weights, Reason::SecondLook)?;
                match after {
                    Some(after) if is_good(&after, &before_again) => (after, false),
                    _ => (before_again, true),
                }
            }
        };
        if undone {
            counters.halvings.halve();
        } else {
            counters.halvings.recover(RECOVERY);
        }
        counters.slow = point.gradient_norm > SLOW * before.gradient_norm;
        counters.progress.observe(problem, &point);
        Ok((point, undone))
    }
}
