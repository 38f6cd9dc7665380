//! The paper's Algorithm 1, on any objective. The tuning and the rollback that it calls are in `guard.rs`.

use burn::tensor::Tensor;
use nys_core::Result;

use super::config::NysSgdConfig;
use super::descent::Descent;
use super::large_models;
use super::state::SgdState;
use crate::whole_model::objective::Objective;
use crate::whole_model::penalised::PenalisedObjective;
use crate::whole_model::report::Report;
use crate::whole_model::stream::Stream;

impl SgdState {
    /// The body of the paper's loop, for the `batch` of its line 3.
    fn iterate<O: Objective>(
        &mut self,
        config: &NysSgdConfig,
        problem: &PenalisedObjective<O>,
        lr: f64,
        weights: Tensor<1>,
        (batch, samples): &(O::Batch, usize),
    ) -> Result<(Tensor<1>, Report)> {
        // Lines 5 to 10: every `l` steps, sketch the curvature and invert it.
        let refreshed = self.refresh_is_due(config);
        if refreshed {
            self.refresh(config, problem, &weights, *samples)?;
        }
        let seed = problem.seed(Stream::BatchNoise, self.counters.steps);
        self.measure_smoothness(config, problem, &weights, batch, seed)?;
        // Line 4: `v`, the batch's gradient.
        let found = problem.gradient(&weights, batch, seed)?;
        // Line 11: `B v`.
        let descent = Descent::new(self.tuner.precondition(found.gradient.clone())?, found)?;
        // Line 12: `w -= eta B v`.
        let step_size = lr * self.step_factor(config, problem, &weights, &descent, batch, seed)?;
        let direction = self.with_momentum(config, descent.direction);
        let weights = direction * -step_size + decayed(config, lr, weights);

        let report = Report { loss: descent.loss, step_size, refreshed, ..self.tuner.report(problem.shift) };
        Ok((weights, report))
    }

    fn with_momentum(&mut self, config: &NysSgdConfig, mut direction: Tensor<1>) -> Tensor<1> {
        let momentum = self.momentum(config);
        if momentum > 0.0 {
            if let Some(velocity) = self.velocity.take() {
                direction = direction + velocity * momentum;
            }
            self.velocity = Some(direction.clone());
        }
        direction
    }

    /// One step, judged by the batch losses of its refresh interval.
    pub fn step<O: Objective>(
        &mut self,
        config: &NysSgdConfig,
        problem: &PenalisedObjective<O>,
        lr: f64,
        weights: Tensor<1>,
        batch: &(O::Batch, usize),
    ) -> Result<(Tensor<1>, Report)> {
        self.is_large = large_models::applies(config, problem.space.dim());
        self.or_from_fallback(config, weights, self.fallback.clone(), |state, weights| {
            let (weights, undone) = state.close_interval_if_due(config, weights);
            let (weights, report) = state.iterate(config, problem, lr, weights, batch)?;
            // A large model's first interval has no sketch.
            let epochs = state.tuner.ledger.refreshes.saturating_sub(usize::from(!state.is_large));
            Ok((weights, Report { undone, epochs, ..report }))
        })
    }

    /// One pass over the data, judged by the whole loss.
    pub fn pass<O: Objective>(
        &mut self,
        config: &NysSgdConfig,
        problem: &PenalisedObjective<O>,
        lr: f64,
        start: Tensor<1>,
    ) -> Result<(Tensor<1>, Report)> {
        self.is_large = false;
        let (mut weights, mut report) = (start.clone(), Report::default());
        let (mut loss, mut refreshed, mut undone) = (0.0, false, false);
        for batch in problem.objective.batches(problem.seed(Stream::BatchOrder, self.counters.passes)) {
            let batch = batch?;
            let iterate = |state: &mut Self, weights| state.iterate(config, problem, lr, weights, &batch);
            (weights, report) = self.or_from_fallback(config, weights, Some(start.clone()), iterate)?;
            undone |= report.undone;
            loss += report.loss * batch.1 as f64 / problem.objective.samples() as f64;
            refreshed |= report.refreshed;
        }
        self.counters.passes += 1;
        report = Report { loss, refreshed, undone, epochs: self.counters.passes, ..report };
        if config.shared.tolerance > 0.0 {
            weights = self.close_pass(config, problem, start, weights, &mut report)?;
        }
        Ok((weights, report))
    }
}

fn decayed(config: &NysSgdConfig, lr: f64, weights: Tensor<1>) -> Tensor<1> {
    if config.weight_decay > 0.0 { weights * (1.0 - lr * config.weight_decay) } else { weights }
}
