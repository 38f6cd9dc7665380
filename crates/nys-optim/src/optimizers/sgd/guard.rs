//! When `NysSgd` refreshes, how far it steps, and when it takes steps back. None of this is the paper's,
//! and its presets turn it off. The constants were chosen as those of `tuning` were.

use burn::tensor::Tensor;
use nys_core::{Result, Seed};

use super::config::NysSgdConfig;
use super::descent::Descent;
use super::large_models;
use super::state::SgdState;
use crate::tuning::request::SketchRequest;
use crate::tuning::step::smoothness;
use crate::whole_model::finite::{check_finite, unless_overflow};
use crate::whole_model::objective::Objective;
use crate::whole_model::penalised::PenalisedObjective;
use crate::whole_model::report::Report;
use crate::whole_model::stream::Stream;

/// Curvature changes fastest at first, so the automatic interval starts here, and doubles.
const FIRST_INTERVAL: usize = 12;
/// The paper's interval for networks.
const LONGEST_INTERVAL: usize = 200;
/// A sketch sees as many samples as this many batches hold.
const SKETCH_BATCHES: usize = 8;
/// The step is measured on this many batches after a refresh. The sketch may have seen the first, and
/// flatter it; the second is new to it.
const MEASURED_STEPS: usize = 2;
/// A measured step is halved at most this many times to lower its batch's loss.
const MOST_SHORTENINGS: usize = 20;
/// A step may promise a fall of at most this many times the loss. A batch far sharper than those measured
/// promises more.
const LARGEST_FALL: f64 = 2.0;
/// An interval is bad if its mean loss is this share, and one deviation, above that of the one before.
const BAD_RISE: f64 = 0.5;
/// An interval with fewer steps is too noisy to judge.
const FEWEST_JUDGED_STEPS: usize = 4;
/// The share of one halving that a good interval takes back.
const RECOVERY: f64 = 0.5;

impl SgdState {
    fn interval(&self, config: &NysSgdConfig) -> usize {
        let doublings = self.tuner.ledger.refreshes.saturating_sub(1).min(LONGEST_INTERVAL.ilog2() as usize);
        let automatic = (FIRST_INTERVAL << doublings).min(LONGEST_INTERVAL);
        config.shared.refresh_interval.unwrap_or(automatic)
    }

    pub(super) fn refresh_is_due(&self, config: &NysSgdConfig) -> bool {
        if self.is_large {
            return self.counters.since_refresh >= self.large_interval();
        }
        self.tuner.preconditioner.is_none() || self.counters.since_refresh >= self.interval(config)
    }

    pub(super) fn momentum(&self, config: &NysSgdConfig) -> f64 {
        config.momentum.unwrap_or(if self.is_large { large_models::MOMENTUM } else { 0.0 })
    }

    /// Sketches anew, for as much work as an interval's gradients of `samples` samples take.
    pub(super) fn refresh<O: Objective>(
        &mut self,
        config: &NysSgdConfig,
        problem: &PenalisedObjective<O>,
        weights: &Tensor<1>,
        samples: usize,
    ) -> Result<()> {
        self.counters.since_refresh = 0;
        self.counters.sums = (0.0, 0.0);
        if self.is_large {
            return self.refresh_large(problem, weights);
        }
        let steps = self.interval(config) as f64;
        self.tuner.ledger.credit = steps * samples as f64 * problem.cost.gradient;
        let request = SketchRequest {
            negligible_eigenvalue: problem.shift,
            applications: steps,
            grow_when_flat: false,
            samples: SKETCH_BATCHES * samples,
            prefers_rank_to_samples: true,
        };
        self.counters.smoothness = 0.0;
        self.tuner.refresh(problem, weights, &request)
    }

    fn is_measuring(&self, config: &NysSgdConfig) -> bool {
        config.auto_step && !self.is_large && self.counters.since_refresh < MEASURED_STEPS
    }

    pub(super) fn measure_smoothness<O: Objective>(
        &mut self,
        config: &NysSgdConfig,
        problem: &PenalisedObjective<O>,
        weights: &Tensor<1>,
        batch: &O::Batch,
        seed: Seed,
    ) -> Result<()> {
        if self.is_measuring(config) {
            let found = smoothness(self.tuner.preconditioner.as_ref(), problem, weights, batch, seed)?;
            self.counters.smoothness = self.counters.smoothness.max(found);
        }
        Ok(())
    }

    /// Counts this step, and returns what its learning rate is multiplied by.
    pub(super) fn step_factor<O: Objective>(
        &mut self,
        config: &NysSgdConfig,
        problem: &PenalisedObjective<O>,
        weights: &Tensor<1>,
        descent: &Descent,
        batch: &O::Batch,
        seed: Seed,
    ) -> Result<f64> {
        if self.is_measuring(config) {
            self.shorten(problem, weights, &descent.direction, batch, seed)?;
        }
        let probed =
            self.is_large.then(|| self.probed_step(problem, weights, descent, batch, seed)).transpose()?;
        let momentum = self.momentum(config);
        let counters = &mut self.counters;
        counters.steps += 1;
        counters.since_refresh += 1;
        counters.sums.0 += descent.loss;
        counters.sums.1 += descent.loss.powi(2);
        if !config.auto_step {
            return Ok(1.0);
        }
        let usual_loss = (counters.sums.1 / counters.since_refresh as f64).sqrt();
        let loss = descent.loss.abs().max(usual_loss);
        let longest = if loss > 0.0 { LARGEST_FALL * loss / descent.slope } else { f64::MAX };
        // Momentum lengthens steps by `1 / (1 - momentum)`. It also averages their noise, and keeps a step stable that
        // is `1 + momentum` times as long.
        let step = match probed {
            Some(probed) => (probed * (1.0 - momentum.powi(2))).min(longest),
            None => counters.smoothness.recip().min(longest) * (1.0 - momentum).sqrt(),
        };
        Ok(step * counters.halvings.factor())
    }

    /// Halves the measured step until it lowers this batch's loss: curvature holds only nearby.
    fn shorten<O: Objective>(
        &mut self,
        problem: &PenalisedObjective<O>,
        weights: &Tensor<1>,
        direction: &Tensor<1>,
        batch: &O::Batch,
        seed: Seed,
    ) -> Result<()> {
        let before = problem.loss(weights, batch, seed)?;
        for _ in 0..MOST_SHORTENINGS {
            let trial = direction.clone() / -self.counters.smoothness + weights.clone();
            let after = unless_overflow(problem.loss(&trial, batch, seed))?;
            if after.is_some_and(|after| after <= before + problem.noise(before)) {
                break;
            }
            self.counters.smoothness *= 2.0;
        }
        Ok(())
    }

    /// Before a refresh, judges the interval. Returns the weights to go on from, and whether it was undone.
    pub(super) fn close_interval_if_due(
        &mut self,
        config: &NysSgdConfig,
        mut weights: Tensor<1>,
    ) -> (Tensor<1>, bool) {
        if !config.auto_step || !self.refresh_is_due(config) && self.fallback.is_some() {
            return (weights, false);
        }
        let undone = self.interval_was_bad();
        if undone {
            weights = self.undo(weights);
        }
        self.fallback = Some(weights.clone());
        (weights, undone)
    }

    fn interval_was_bad(&mut self) -> bool {
        let counters = &mut self.counters;
        if counters.since_refresh < FEWEST_JUDGED_STEPS {
            return false;
        }
        let steps = counters.since_refresh as f64;
        let mean = counters.sums.0 / steps;
        if counters.limit.is_some_and(|limit| mean > limit) {
            // After an undo nothing is compared: if the data has changed, the old loss is out of reach.
            counters.limit = None;
            return true;
        }
        let deviation = (counters.sums.1 / steps - mean * mean).max(0.0).sqrt();
        counters.limit = Some(mean + BAD_RISE * mean.abs() + deviation);
        counters.halvings.recover(RECOVERY);
        false
    }

    /// Judges a pass from `start` to `end` by the whole loss, and returns the weights to go on from.
    pub(super) fn close_pass<O: Objective>(
        &mut self,
        config: &NysSgdConfig,
        problem: &PenalisedObjective<O>,
        start: Tensor<1>,
        end: Tensor<1>,
        report: &mut Report,
    ) -> Result<Tensor<1>> {
        let seed = problem.seed(Stream::FullPass, 0);
        let found = problem.full_gradient(&end, seed);
        let point = if config.auto_step {
            let limit = self.counters.limit.unwrap_or(f64::MAX);
            unless_overflow(found)?.filter(|point| point.loss <= limit)
        } else {
            Some(found?)
        };
        report.undone |= point.is_none();
        let point = match point {
            Some(point) => point,
            None => {
                self.fallback = Some(start);
                problem.full_gradient(&self.undo(end), seed)?
            }
        };
        self.counters.limit = Some(point.loss);
        self.counters.progress.observe(problem, &point);
        self.counters.progress.judge(problem, &point, report)?;
        Ok(point.weights)
    }

    /// Runs `step` from `weights`. If the automatic step has led to where the loss is not finite, runs it from
    /// `fallback` with half the step instead. Data that is at fault fails there too.
    pub(super) fn or_from_fallback(
        &mut self,
        config: &NysSgdConfig,
        weights: Tensor<1>,
        fallback: Option<Tensor<1>>,
        step: impl Fn(&mut Self, Tensor<1>) -> Result<(Tensor<1>, Report)>,
    ) -> Result<(Tensor<1>, Report)> {
        let Some(fallback) = fallback.filter(|_| config.auto_step) else { return step(self, weights) };
        let before = self.clone();
        if let Some(stepped) = unless_overflow(step(self, weights.clone()))? {
            return Ok(stepped);
        }
        check_finite(&weights, "model")?;
        *self = before;
        self.counters.halvings.halve();
        self.velocity = None;
        let (weights, report) = step(self, fallback)?;
        Ok((weights, Report { undone: true, ..report }))
    }

    fn undo(&mut self, weights: Tensor<1>) -> Tensor<1> {
        self.counters.halvings.halve();
        self.velocity = None;
        self.fallback.take().unwrap_or(weights)
    }
}
