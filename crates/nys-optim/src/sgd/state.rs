//! The steps of Nyström-SGD, on any objective.

use burn::tensor::Tensor;
use nys_core::internal::dot;
use nys_core::{Result, Space};
use serde::{Deserialize, Serialize};

use super::NysSgdConfig;
use crate::memory::State;
use crate::problem::{Problem, Stream, finite};
use crate::progress::Progress;
use crate::record::Record;
use crate::tuner::{Tuner, Wish};
use crate::{Objective, Report};

/// Curvature changes fastest at first, so the automatic interval starts here, and doubles.
const FIRST_INTERVAL: usize = 12;
const LONGEST_INTERVAL: usize = 200;
/// An interval is bad if its mean loss is this much above that of the one before.
const BAD_RISE: f64 = 0.5;

#[derive(Debug, Clone, Default)]
pub(crate) struct SgdState {
    tuner: Tuner,
    /// `[dim]`.
    velocity: Option<Tensor<1>>,
    /// The weights at the start of the interval or pass, `[dim]`.
    fallback: Option<Tensor<1>>,
    counters: Counters,
}

#[derive(Debug, Clone, Default, Serialize, Deserialize)]
struct Counters {
    steps: usize,
    since_refresh: usize,
    passes: usize,
    smoothness: f64,
    /// The automatic step is halved this many times.
    halvings: f64,
    /// The sums of this interval's batch losses, and of their squares.
    sums: (f64, f64),
    /// The loss above which an interval or a pass is bad.
    limit: Option<f64>,
    progress: Progress,
}

impl SgdState {
    /// One step, which first closes the interval if a refresh is due.
    pub fn step<O: Objective>(
        &mut self,
        config: &NysSgdConfig,
        problem: &Problem<O>,
        lr: f64,
        mut weights: Tensor<1>,
        batch: &(O::Batch, usize),
    ) -> Result<(Tensor<1>, Report)> {
        let closes = config.auto_step && self.due(config);
        let undone = closes && self.interval_was_bad();
        if undone {
            weights = self.undo(weights);
        }
        if closes {
            self.fallback = Some(weights.clone());
        }
        let (weights, report) = self.advance(config, problem, lr, weights, batch)?;
        Ok((weights, Report { undone, epochs: self.tuner.ledger.refreshes - 1, ..report }))
    }

    /// One pass over the data, judged by the whole loss.
    pub fn pass<O: Objective>(
        &mut self,
        config: &NysSgdConfig,
        problem: &Problem<O>,
        lr: f64,
        mut weights: Tensor<1>,
    ) -> Result<(Tensor<1>, Report)> {
        let (start, seed) = (weights.clone(), problem.seed(Stream::FullPass, 0));
        let (mut report, mut loss, mut refreshed) = (Report::default(), 0.0, false);
        for batch in problem.objective.batches(problem.seed(Stream::BatchOrder, self.counters.passes)) {
            let batch = batch?;
            (weights, report) = self.advance(config, problem, lr, weights, &batch)?;
            loss += report.loss * batch.1 as f64 / problem.objective.samples() as f64;
            refreshed |= report.refreshed;
        }
        self.counters.passes += 1;
        report = Report { loss, refreshed, epochs: self.counters.passes, ..report };
        if config.shared.tolerance > 0.0 {
            let mut point = problem.full_gradient(&weights, seed)?;
            if config.auto_step && self.counters.limit.is_some_and(|limit| point.loss > limit) {
                self.fallback = Some(start);
                point = problem.full_gradient(&self.undo(weights), seed)?;
                report.undone = true;
            }
            self.counters.limit = Some(point.loss);
            self.counters.progress.observe(problem, &point);
            self.counters.progress.judge(problem, &point, &mut report)?;
            weights = point.weights;
        }
        Ok((weights, report))
    }

    fn interval(&self, config: &NysSgdConfig) -> usize {
        let automatic = FIRST_INTERVAL << self.tuner.ledger.refreshes.saturating_sub(1).min(8);
        config.shared.refresh_interval.unwrap_or(automatic.min(LONGEST_INTERVAL))
    }

    fn due(&self, config: &NysSgdConfig) -> bool {
        self.tuner.preconditioner.is_none() || self.counters.since_refresh >= self.interval(config)
    }

    fn interval_was_bad(&mut self) -> bool {
        let counters = &mut self.counters;
        if counters.since_refresh < 4 {
            return false;
        }
        let steps = counters.since_refresh as f64;
        let mean = counters.sums.0 / steps;
        let bad = counters.limit.is_some_and(|limit| mean > limit);
        let spread = (counters.sums.1 / steps - mean * mean).max(0.0).sqrt();
        // After an undo nothing is compared: if the data has changed, the old loss is out of reach.
        counters.limit = (!bad).then(|| mean + BAD_RISE * mean.abs() + spread);
        if !bad {
            counters.halvings = (counters.halvings - 0.5).max(0.0);
        }
        bad
    }

    fn undo(&mut self, weights: Tensor<1>) -> Tensor<1> {
        self.counters.halvings += 1.0;
        self.velocity = None;
        self.fallback.take().unwrap_or(weights)
    }

    fn advance<O: Objective>(
        &mut self,
        config: &NysSgdConfig,
        problem: &Problem<O>,
        lr: f64,
        weights: Tensor<1>,
        (batch, samples): &(O::Batch, usize),
    ) -> Result<(Tensor<1>, Report)> {
        let refreshed = self.due(config);
        if refreshed {
            let steps = self.interval(config) as f64;
            self.tuner.ledger.credit = steps * *samples as f64 * problem.cost.gradient;
            let wish = Wish {
                harmless: problem.shift,
                uses: steps,
                struggling: false,
                samples: 8 * samples,
                thrifty: true,
            };
            self.tuner.refresh(problem, &weights, &wish)?;
            self.counters =
                Counters { since_refresh: 0, smoothness: 0.0, sums: (0.0, 0.0), ..self.counters.clone() };
        }
        let seed = problem.seed(Stream::BatchNoise, self.counters.steps);
        // The sketch may have seen the first batch, and flatter it. The second is new to it.
        let tuning = config.auto_step && self.counters.since_refresh < 2;
        if tuning {
            let smoothness = self.tuner.smoothness(problem, &weights, batch, seed)?;
            self.counters.smoothness = self.counters.smoothness.max(smoothness);
        }

        let found = problem.gradient(&weights, batch, seed)?;
        let mut direction = self.tuner.apply(found.gradient.clone())?;
        let slope = finite(dot(&found.gradient, &direction)?, "gradient")?;
        drop(found.gradient);
        let counters = &mut self.counters;
        counters.steps += 1;
        counters.since_refresh += 1;
        counters.sums = (counters.sums.0 + found.loss, counters.sums.1 + found.loss.powi(2));

        let mut step_size = lr;
        if config.auto_step {
            if tuning {
                self.shorten(problem, &weights, &direction, batch, seed)?;
            }
            // A batch far sharper than those measured promises a fall of more than the whole loss.
            let size =
                found.loss.abs().max((self.counters.sums.1 / self.counters.since_refresh as f64).sqrt());
            let longest = if size > 0.0 { 2.0 * size / slope } else { f64::MAX };
            let tuned = self.counters.smoothness.recip().min(longest);
            // Momentum lengthens steps by `1 / (1 - momentum)`, and averages their noise too.
            step_size *= tuned * (1.0 - config.momentum).sqrt() * 0.5f64.powf(self.counters.halvings);
        }
        if config.momentum > 0.0 {
            if let Some(velocity) = self.velocity.take() {
                direction = direction + velocity * config.momentum;
            }
            self.velocity = Some(direction.clone());
        }
        let weights =
            if config.weight_decay > 0.0 { weights * (1.0 - lr * config.weight_decay) } else { weights };
        let report = Report { loss: found.loss, step_size, refreshed, ..self.tuner.report(problem.shift) };
        Ok((direction * -step_size + weights, report))
    }

    /// Halves the tuned step until it lowers this batch's loss: curvature holds only nearby.
    fn shorten<O: Objective>(
        &mut self,
        problem: &Problem<O>,
        weights: &Tensor<1>,
        direction: &Tensor<1>,
        batch: &O::Batch,
        seed: nys_core::Seed,
    ) -> Result<()> {
        let before = problem.loss(weights, batch, seed)?;
        for _ in 0..20 {
            let trial = direction.clone() / -self.counters.smoothness + weights.clone();
            if problem.loss(&trial, batch, seed)? <= before + problem.noise(before) {
                break;
            }
            self.counters.smoothness *= 2.0;
        }
        Ok(())
    }
}

impl State for SgdState {
    const NAME: &'static str = "NysSgd";

    fn save(&self, record: &mut Record) -> Result<()> {
        self.tuner.save(record)?;
        record.put("counters", &self.counters)?;
        record.put_tensor("velocity", self.velocity.as_ref())?;
        record.put_tensor("fallback", self.fallback.as_ref())
    }

    fn load(record: &Record, space: &Space) -> Result<Self> {
        Ok(Self {
            tuner: Tuner::load(record, space)?,
            velocity: record.vector("velocity", space)?,
            fallback: record.vector("fallback", space)?,
            counters: record.get("counters")?,
        })
    }
}
