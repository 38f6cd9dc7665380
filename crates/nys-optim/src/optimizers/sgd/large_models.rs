//! How `NysSgd` tunes itself on a large model, where curvature products would cost more than they save.
//!
//! The sketch is small and rare. The step comes from *probes*: now and then, the batch's loss is tried one
//! step ahead. The constants were chosen on the lab's `mlp`, `cnn` and `resnet`, with Fashion-MNIST.

use burn::tensor::Tensor;
use nys_core::{Result, Seed};

use super::config::NysSgdConfig;
use super::descent::Descent;
use super::state::SgdState;
use crate::tuning::rank::SMALLEST_RANK;
use crate::whole_model::finite::unless_overflow;
use crate::whole_model::objective::Objective;
use crate::whole_model::penalised::PenalisedObjective;

/// Up to this many weights, a sketch can hold a good share of the directions, and is worth more work.
const SMALL_MODEL: usize = 4096;
/// The momentum, unless the user gives one: SGD's usual.
pub(super) const MOMENTUM: f64 = 0.9;
/// Steps before the first sketch, in which curvature changes too fast to be worth one; and between later ones.
/// A refresh costs about 20 steps.
const FIRST_INTERVAL: usize = 50;
const INTERVAL: usize = 300;

/// A probe finds a step's *reach*: 1 if it lands on the batch's lowest loss along its line, and 2 if it climbs
/// back to the loss that it left. Other batches gain most from a step that reaches this far.
const REACH: f64 = 1.5;
/// A probe corrects the step by at most this factor.
const LARGEST_CORRECTION: f64 = 4.0;
/// Batches differ, so a probe makes this share of its correction, unless the step is far too long.
const GAIN: f64 = 0.3;
/// The first step is corrected up to this many times, until a correction is within the second factor.
const FIRST_PROBES: usize = 20;
const SETTLED: f64 = 2.0;
/// The steps between probes double whenever the run is this many times as long, up to the second figure.
const PROBES_A_DOUBLING: usize = 8;
const LONGEST_PAUSE: usize = 16;
/// A probe needs a fall of this many times the loss's rounding.
const MEASURABLE: f64 = 16.0;
/// On a loss that does not bend, the step stops growing when it promises this many times the loss.
const LARGEST_PROMISE: f64 = 100.0;

/// Whether a model of `dim` weights is tuned as this module says, when it is stepped batch by batch.
pub(super) fn applies(config: &NysSgdConfig, dim: usize) -> bool {
    let settings = &config.shared;
    let is_free = config.auto_step && settings.fixed_rank().is_none() && settings.refresh_interval.is_none();
    dim > SMALL_MODEL && is_free && !settings.convex
}

impl SgdState {
    pub(super) fn large_interval(&self) -> usize {
        if self.tuner.ledger.refreshes == 0 { FIRST_INTERVAL } else { INTERVAL }
    }

    /// Sketches one batch. Outside the sketch's directions, the step and the momentum stay as long as they were.
    pub(super) fn refresh_large<O: Objective>(
        &mut self,
        problem: &PenalisedObjective<O>,
        weights: &Tensor<1>,
    ) -> Result<()> {
        let damping_before = self.tuner.damping();
        self.tuner.refresh_at(problem, weights, SMALLEST_RANK, 1)?;
        let rescaling = damping_before / self.tuner.damping();
        self.counters.smoothness *= rescaling;
        self.velocity = self.velocity.take().map(|velocity| velocity * rescaling);
        Ok(())
    }

    /// The multiple of `descent` that reaches as far as it should, after a probe if one is due.
    pub(super) fn probed_step<O: Objective>(
        &mut self,
        problem: &PenalisedObjective<O>,
        weights: &Tensor<1>,
        descent: &Descent,
        batch: &O::Batch,
        seed: Seed,
    ) -> Result<f64> {
        let (steps, smoothness) = (self.counters.steps, &mut self.counters.smoothness);
        let is_first = *smoothness == 0.0;
        let pause = (steps / PROBES_A_DOUBLING).next_power_of_two().min(LONGEST_PAUSE);
        if descent.slope > 0.0 && (is_first || steps.is_multiple_of(pause)) {
            // The step's own loss may have had dropout.
            let before = problem.loss(weights, batch, seed)?;
            let size = if before == 0.0 { 1.0 } else { before.abs() };
            if is_first {
                *smoothness = descent.slope / size;
            }
            for _ in 0..if is_first { FIRST_PROBES } else { 1 } {
                let promise = descent.slope / *smoothness;
                if promise <= MEASURABLE * problem.noise(before) {
                    break;
                }
                let trial = descent.direction.clone() / -*smoothness + weights.clone();
                let after = unless_overflow(problem.loss(&trial, batch, seed))?.unwrap_or(f64::INFINITY);
                let reach = 2.0 * (1.0 - (before - after) / promise);
                let least = if promise > LARGEST_PROMISE * size { 1.0 } else { LARGEST_CORRECTION.recip() };
                let correction = (reach / REACH).clamp(least, LARGEST_CORRECTION);
                *smoothness *= if is_first || correction == LARGEST_CORRECTION {
                    correction
                } else {
                    correction.powf(GAIN)
                };
                if (SETTLED.recip()..=SETTLED).contains(&correction) {
                    break;
                }
            }
        }
        Ok(if *smoothness > 0.0 { smoothness.recip() } else { 0.0 })
    }
}
