//! The paper's Algorithm 2, on any objective. The tuning and the rollback that it calls are in `guard.rs`.

use burn::tensor::Tensor;
use nys_core::{Error, Result};

use super::config::{NysSvrgConfig, Snapshot};
use super::state::{Reason, SvrgState};
use crate::burnpack::unusable;
use crate::whole_model::objective::Objective;
use crate::whole_model::penalised::{PenalisedObjective, Point};
use crate::whole_model::progress::Progress;
use crate::whole_model::report::Report;
use crate::whole_model::stream::Stream;

/// The averaged snapshot is of the iterates after this share of the epoch.
const AVERAGED_FROM: f64 = 0.5;

impl SvrgState {
    /// The body of the paper's outer loop, for as long as `batches` last. A later call goes on from there.
    pub fn run<O: Objective>(
        &mut self,
        config: &NysSvrgConfig,
        problem: &PenalisedObjective<O>,
        lr: f64,
        mut weights: Tensor<1>,
        batches: impl Iterator<Item = Result<(O::Batch, usize)>>,
    ) -> Result<(Tensor<1>, Report)> {
        // Lines 3, 4 and 8: the snapshot and its full gradient, where the last epoch left them.
        let mut snapshot = self.snapshot.take().ok_or_else(|| unusable("the snapshot is missing"))?;
        let (mut refreshed, mut undone, mut step_size) = (false, false, lr);
        // Lines 9 and 10.
        for batch in batches {
            let (batch, samples) = batch?;
            // Lines 5 to 7: sketch the curvature at the snapshot, and invert it.
            if self.counters.position == 0 {
                refreshed = self.open_epoch(config, problem, &weights, &batch, samples)?;
            }
            // Line 11: `v`, the batch's gradient less its gradient at the snapshot, plus the full one.
            let seed =
                problem.seed(Stream::BatchNoise, self.counters.epochs).child(self.counters.position as u64);
            let found = problem.corrected_gradient(&weights, &snapshot, &batch, seed);
            let (mut ends, mut candidate) = (true, None);
            if let Some(found) = self.unless_diverged(config, found, &snapshot)? {
                // Lines 12 and 13: `w -= eta B v`.
                step_size = self.step_size(config, lr);
                weights = self.tuner.precondition(found.gradient)? * -step_size + weights;
                // Line 15: the next snapshot.
                ends = self.count_iterate(config, problem, &weights, samples);
                candidate = ends.then(|| self.next_snapshot(weights.clone()));
            }
            if ends {
                (snapshot, undone) = self.close_epoch(config, problem, snapshot, candidate)?;
                weights = snapshot.weights.clone();
                self.rewind();
                break;
            }
        }
        let report = Report { step_size, refreshed, undone, ..self.report(problem, &snapshot)? };
        (self.snapshot, self.current) = (Some(snapshot), Some(weights.clone()));
        Ok((weights, report))
    }

    /// Takes up to `count` steps of the current epoch, on the objective's own batches.
    pub fn steps<O: Objective>(
        &mut self,
        config: &NysSvrgConfig,
        problem: &PenalisedObjective<O>,
        lr: f64,
        weights: Tensor<1>,
        count: usize,
    ) -> Result<(Tensor<1>, Report)> {
        let order = problem.seed(Stream::BatchOrder, self.counters.epochs);
        let passes = 0..config.epoch_steps.unwrap_or(1) as u64;
        let batches = passes.flat_map(|pass| problem.objective.batches(order.child(pass)));
        self.steps_on(config, problem, lr, weights, count, batches.skip(self.counters.position))
    }

    /// Takes up to `count` steps of the current epoch on `batches`, and fails if they run out first.
    pub fn steps_on<O: Objective>(
        &mut self,
        config: &NysSvrgConfig,
        problem: &PenalisedObjective<O>,
        lr: f64,
        weights: Tensor<1>,
        count: usize,
        batches: impl Iterator<Item = Result<(O::Batch, usize)>>,
    ) -> Result<(Tensor<1>, Report)> {
        let (epochs, position) = (self.counters.epochs, self.counters.position);
        let result = self.run(config, problem, lr, weights, batches.take(count))?;
        if self.counters.epochs == epochs && self.counters.position - position < count {
            return Err(Error::Data(format!(
                "a pass ended after {} of the {} samples that it should hold",
                self.counters.samples,
                problem.objective.samples()
            )));
        }
        Ok(result)
    }

    /// Starts a new epoch from `weights`, unless they are what the last call returned.
    pub fn attach<O: Objective>(
        &mut self,
        problem: &PenalisedObjective<O>,
        weights: &Tensor<1>,
    ) -> Result<()> {
        if let Some(current) = self.current.take() {
            let unchanged = current.equal(weights.clone()).all().try_into_scalar::<bool>();
            if unchanged.map_err(|error| Error::Device(error.to_string()))? {
                return Ok(());
            }
        }
        self.snapshot = Some(self.counters.snapshot(problem, weights, Reason::NewWeights)?);
        self.counters.progress = Progress::default();
        self.rewind();
        Ok(())
    }

    /// Goes back to the start of an epoch.
    fn rewind(&mut self) {
        self.candidate = None;
        self.counters.position = 0;
        self.counters.samples = 0;
        self.counters.summed = 0;
    }

    /// Counts a step on `samples` samples, and lets its `weights` into the next snapshot. Returns whether it
    /// was the epoch's last.
    fn count_iterate<O: Objective>(
        &mut self,
        config: &NysSvrgConfig,
        problem: &PenalisedObjective<O>,
        weights: &Tensor<1>,
        samples: usize,
    ) -> bool {
        let counters = &mut self.counters;
        counters.position += 1;
        counters.samples += samples;
        let share_done = match config.epoch_steps {
            Some(steps) => counters.position as f64 / steps as f64,
            None => counters.samples as f64 / problem.objective.samples() as f64,
        };
        let position = counters.position as u64;
        let draw = problem.seed(Stream::Snapshot, counters.epochs).child(position).value();
        match config.snapshot {
            // Taking the t-th iterate with chance 1/t leaves each equally likely at the end.
            Snapshot::Random if draw.is_multiple_of(position) => {
                self.candidate = Some(weights.clone());
                counters.summed = 1;
            }
            Snapshot::Average if share_done > AVERAGED_FROM => {
                let sum = self.candidate.take();
                self.candidate = Some(sum.map_or_else(|| weights.clone(), |sum| sum + weights.clone()));
                counters.summed += 1;
            }
            _ => {}
        }
        share_done >= 1.0
    }

    fn next_snapshot(&mut self, last_iterate: Tensor<1>) -> Tensor<1> {
        self.candidate.take().map_or(last_iterate, |sum| sum / self.counters.summed as f64)
    }

    fn report<O: Objective>(&self, problem: &PenalisedObjective<O>, snapshot: &Point) -> Result<Report> {
        let mut report =
            Report { loss: snapshot.loss, epochs: self.counters.epochs, ..self.tuner.report(problem.shift) };
        if self.counters.position == 0 {
            self.counters.progress.judge(problem, snapshot, &mut report)?;
        }
        Ok(report)
    }
}
