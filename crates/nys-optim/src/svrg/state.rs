//! The epochs of Nyström-SVRG, on any objective.

use burn::tensor::Tensor;
use nys_core::{Error, Result, Space};
use serde::{Deserialize, Serialize};

use super::{NysSvrgConfig, Snapshot};
use crate::memory::State;
use crate::problem::{Point, Problem, Stream};
use crate::progress::Progress;
use crate::record::{Record, unusable};
use crate::tuner::{CURVATURE_SAMPLES, Tuner, Wish};
use crate::{Objective, Report};

/// An epoch ends at once, to be undone, when a batch's loss is this many times the snapshot's.
const DIVERGED: f64 = 1e3;
/// An epoch is slow if it leaves more than this share of the gradient's norm.
const SLOW: f64 = 0.3;
/// The automatic step, over the longest that is stable on one batch: other batches may be sharper.
const SAFETY: f64 = 0.75;

#[derive(Debug, Clone, Default)]
pub(crate) struct SvrgState {
    tuner: Tuner,
    snapshot: Option<Point>,
    /// The weights that the last call returned, `[dim]`.
    current: Option<Tensor<1>>,
    /// The next snapshot so far, `[dim]`: one iterate, or the sum of several.
    candidate: Option<Tensor<1>>,
    counters: Counters,
}

#[derive(Debug, Clone, Default, Serialize, Deserialize)]
struct Counters {
    epochs: usize,
    since_refresh: usize,
    /// Steps and samples so far in this epoch, and iterates in the candidate.
    position: usize,
    samples: usize,
    summed: usize,
    smoothness: f64,
    /// The automatic step is halved this many times.
    halvings: f64,
    slow: bool,
    progress: Progress,
}

impl SvrgState {
    /// Takes up to `count` steps of the current epoch, on the objective's own batches.
    pub fn steps<O: Objective>(
        &mut self,
        config: &NysSvrgConfig,
        problem: &Problem<O>,
        lr: f64,
        weights: Tensor<1>,
        count: usize,
    ) -> Result<(Tensor<1>, Report)> {
        self.attach(problem, &weights)?;
        let order = problem.seed(Stream::BatchOrder, self.counters.epochs);
        let passes = 0..config.epoch_steps.unwrap_or(1) as u64;
        let batches = passes.flat_map(|pass| problem.objective.batches(order.child(pass)));
        let (epochs, skipped) = (self.counters.epochs, self.counters.position);
        let result = self.run(config, problem, lr, weights, batches.skip(skipped).take(count))?;
        if self.counters.epochs == epochs && self.counters.position - skipped < count {
            return Err(Error::Data(format!(
                "a pass ended after {} of the {} samples that it should hold",
                self.counters.samples,
                problem.objective.samples()
            )));
        }
        Ok(result)
    }

    /// Starts a new epoch from `weights`, unless they are what the last call returned.
    pub fn attach<O: Objective>(&mut self, problem: &Problem<O>, weights: &Tensor<1>) -> Result<()> {
        let unchanged =
            self.current.take().map(|current| current.equal(weights.clone()).all().try_into_scalar::<bool>());
        if unchanged.transpose().map_err(|error| Error::Device(error.to_string()))? != Some(true) {
            self.counters.progress = Progress::default();
            self.restart(
                problem.full_gradient(weights, problem.seed(Stream::FullPass, self.counters.epochs))?,
            );
        }
        Ok(())
    }

    /// Steps through `batches` until they or the epoch end.
    pub fn run<O: Objective>(
        &mut self,
        config: &NysSvrgConfig,
        problem: &Problem<O>,
        lr: f64,
        mut weights: Tensor<1>,
        batches: impl Iterator<Item = Result<(O::Batch, usize)>>,
    ) -> Result<(Tensor<1>, Report)> {
        let mut snapshot = self.snapshot.take().ok_or_else(|| unusable("the snapshot is missing"))?;
        let (mut refreshed, mut undone, mut step_size) = (false, false, lr);
        for batch in batches {
            let (batch, samples) = batch?;
            if self.counters.position == 0 {
                refreshed = self.prepare(config, problem, &weights, &batch, samples)?;
            }
            let counters = &mut self.counters;
            if config.auto_step {
                step_size = lr * SAFETY * 0.5f64.powf(counters.halvings) / counters.smoothness;
            }
            let seed = problem.seed(Stream::BatchNoise, counters.epochs).child(counters.position as u64);
            let found = problem.corrected_gradient(&weights, &snapshot, &batch, seed)?;
            weights = self.tuner.apply(found.gradient)? * -step_size + weights;
            counters.position += 1;
            counters.samples += samples;
            let done = match config.epoch_steps {
                Some(steps) => counters.position as f64 / steps as f64,
                None => counters.samples as f64 / problem.objective.samples() as f64,
            };
            self.consider(config.snapshot, problem, &weights, done);

            let diverged = config.auto_step && found.loss > DIVERGED * snapshot.loss.abs().max(1.0);
            if done >= 1.0 || diverged {
                let candidate =
                    self.candidate.take().map_or(weights, |sum| sum / self.counters.summed as f64);
                (snapshot, undone) =
                    self.finish(config, problem, snapshot, (!diverged).then_some(candidate))?;
                weights = snapshot.weights.clone();
                self.restart(snapshot.clone());
                break;
            }
        }
        let epochs = self.counters.epochs;
        let mut report = Report {
            loss: snapshot.loss,
            step_size,
            refreshed,
            undone,
            epochs,
            ..self.tuner.report(problem.shift)
        };
        if self.counters.position == 0 {
            self.counters.progress.judge(problem, &snapshot, &mut report)?;
        }
        (self.snapshot, self.current) = (Some(snapshot), Some(weights.clone()));
        Ok((weights, report))
    }

    fn restart(&mut self, snapshot: Point) {
        (self.snapshot, self.candidate) = (Some(snapshot), None);
        (self.counters.position, self.counters.samples, self.counters.summed) = (0, 0, 0);
    }

    /// Refreshes the sketch and measures the step, where due. Returns whether it refreshed.
    fn prepare<O: Objective>(
        &mut self,
        config: &NysSvrgConfig,
        problem: &Problem<O>,
        weights: &Tensor<1>,
        batch: &O::Batch,
        samples: usize,
    ) -> Result<bool> {
        let counters = &mut self.counters;
        let steps = config.epoch_steps.unwrap_or(problem.objective.samples().div_ceil(samples.max(1))) as f64;
        let epoch_cost =
            steps * (3.0 * samples as f64 * problem.cost.gradient + 4.0 * problem.space.dim() as f64);
        // An epoch shrinks the error along an eigenvalue `l` by about `exp(-steps * step * l / damping)`.
        let harmless = problem.shift * steps / 6.0;
        let wish = Wish {
            harmless,
            uses: steps,
            struggling: counters.slow && problem.shift > 0.0,
            samples: CURVATURE_SAMPLES,
            thrifty: true,
        };
        let eager = counters.slow || self.tuner.ledger.refreshes < 2;
        self.tuner.ledger.credit += epoch_cost * if eager { 1.5 } else { 0.25 };
        let refresh = self.tuner.preconditioner.is_none()
            || match config.shared.refresh_interval {
                Some(interval) => counters.since_refresh >= interval,
                None => self.tuner.can_pay(problem, &wish),
            };
        if refresh {
            self.tuner.refresh(problem, weights, &wish)?;
            counters.since_refresh = 0;
        }
        counters.since_refresh += 1;
        if config.auto_step {
            let seed = problem.seed(Stream::Smoothness, counters.epochs);
            counters.smoothness = self.tuner.smoothness(problem, weights, batch, seed)?;
        }
        Ok(refresh)
    }

    /// Lets an iterate into the next snapshot, when `done` of the epoch has passed.
    fn consider<O: Objective>(
        &mut self,
        rule: Snapshot,
        problem: &Problem<O>,
        weights: &Tensor<1>,
        done: f64,
    ) {
        let Counters { epochs, position, summed, .. } = &mut self.counters;
        let draw = problem.seed(Stream::Snapshot, *epochs).child(*position as u64).value();
        match rule {
            // Taking the t-th iterate with chance 1/t leaves each equally likely at the end.
            Snapshot::Random if draw.is_multiple_of(*position as u64) => {
                (self.candidate, *summed) = (Some(weights.clone()), 1);
            }
            Snapshot::Average if done > 0.5 => {
                self.candidate =
                    Some(self.candidate.take().map_or_else(|| weights.clone(), |sum| sum + weights.clone()));
                *summed += 1;
            }
            _ => {}
        }
    }

    /// The next snapshot, and whether the epoch was undone. There is no `candidate` after divergence.
    fn finish<O: Objective>(
        &mut self,
        config: &NysSvrgConfig,
        problem: &Problem<O>,
        before: Point,
        candidate: Option<Tensor<1>>,
    ) -> Result<(Point, bool)> {
        let counters = &mut self.counters;
        counters.epochs += 1;
        let seed = problem.seed(Stream::FullPass, counters.epochs);
        let after = candidate.map(|weights| problem.full_gradient(&weights, seed)).transpose()?;
        let good = |after: &Point, before: &Point| {
            !config.auto_step || after.loss <= before.loss + problem.noise(before.loss)
        };
        let (point, undone) = match after {
            Some(after) if good(&after, &before) => (after, false),
            // Dropout or new data may be the cause, so both are compared under the same conditions.
            after => {
                let again = problem.full_gradient(&before.weights, seed)?;
                after.filter(|after| good(after, &again)).map_or((again, true), |after| (after, false))
            }
        };
        counters.halvings =
            if undone { counters.halvings + 1.0 } else { (counters.halvings - 0.25).max(0.0) };
        counters.slow = point.slope > SLOW * before.slope;
        counters.progress.observe(problem, &point);
        Ok((point, undone))
    }
}

impl State for SvrgState {
    const NAME: &'static str = "NysSvrg";

    fn save(&self, record: &mut Record) -> Result<()> {
        self.tuner.save(record)?;
        record.put("counters", &self.counters)?;
        let snapshot = self.snapshot.as_ref();
        record.put("snapshot", &snapshot.map(|point| (point.loss, point.slope)))?;
        record.put_tensor("snapshot.weights", snapshot.map(|point| &point.weights))?;
        record.put_tensor("snapshot.gradient", snapshot.map(|point| &point.gradient))?;
        record.put_tensor("current", self.current.as_ref())?;
        record.put_tensor("candidate", self.candidate.as_ref())
    }

    fn load(record: &Record, space: &Space) -> Result<Self> {
        let vectors =
            record.vector("snapshot.weights", space)?.zip(record.vector("snapshot.gradient", space)?);
        let snapshot = vectors.zip(record.get::<Option<(f64, f64)>>("snapshot")?);
        Ok(Self {
            tuner: Tuner::load(record, space)?,
            snapshot: snapshot.map(|((weights, gradient), (loss, slope))| Point {
                weights,
                loss,
                gradient,
                slope,
            }),
            current: record.vector("current", space)?,
            candidate: record.vector("candidate", space)?,
            counters: record.get("counters")?,
        })
    }
}
