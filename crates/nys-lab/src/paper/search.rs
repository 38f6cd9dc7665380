//! Tuning and timing runs, the same way for every optimizer.

use std::path::Path;

use anyhow::{Result, bail};
use burn::tensor::Device;
use nys_cli::data::Task;
use nys_cli::train::{Run, Trained, train_in_turns};
use serde::{Deserialize, Serialize};

use crate::results::Results;
use nys_cli::networks::Architecture;
use nys_cli::output::{median, name, say};

/// Rates in a grid, each twice the last.
const GRID: i32 = 4;
/// Points kept of a run's training loss.
const CURVE_POINTS: usize = 15;

/// A task, and the folder that remembers runs on it.
pub struct Search<'a> {
    task: Task,
    label: String,
    device: Device,
    results: &'a Results,
}

/// What is remembered of a run.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Outcome {
    /// `f64::MAX` if the run diverged, as is the training loss.
    pub test_loss: f64,
    /// On the training samples, after the last step.
    pub train_loss: f64,
    /// 0 if the run diverged.
    pub test_accuracy: f64,
    /// Steps, with the mean batch loss since the point before.
    pub curve: Vec<(f64, f64)>,
}

/// Seconds for a step.
#[derive(Debug, Clone, Copy, Serialize, Deserialize)]
pub struct StepCost {
    /// With refreshes averaged in.
    pub mean: f64,
    /// The median step that refreshes no whole-model curvature.
    pub plain: f64,
    /// What a refresh adds to a step, for an optimizer that reports them.
    pub refresh: Option<f64>,
}

impl<'a> Search<'a> {
    /// Reads the task at `data`.
    pub fn new(
        data: &Path,
        architecture: Architecture,
        device: &Device,
        results: &'a Results,
    ) -> Result<Self> {
        let task = Task::read(data, architecture)?;
        let label = format!("{:?} {} {device:?}", data.file_name().unwrap_or_default(), task.train.count());
        Ok(Self { task, label, device: device.clone(), results })
    }

    /// Trains and evaluates, unless that was done before.
    fn outcome(&self, run: &Run) -> Result<Outcome> {
        self.results.remember(&format!("{} {run:?}", self.label), || {
            let trained = run.train(&self.task, &self.device)?;
            let test = run.evaluate(&trained, &self.task.test, &self.device);
            let train = Run { eval_samples: run.eval_samples.min(16 * run.batch_size), ..run.clone() }
                .evaluate(&trained, &self.task.train, &self.device);
            let (model, optimizer) = (name(&run.architecture), name(&run.optimizer));
            say!(
                "{model} {optimizer}, {} steps, rate {}, seed {}: test loss {:.4}",
                run.steps,
                run.lr,
                run.seed,
                test.loss
            );
            let width = run.steps.div_ceil(CURVE_POINTS);
            let curve = trained.history.chunks(width).enumerate().map(|(index, steps)| {
                (
                    (index * width + steps.len()) as f64,
                    steps.iter().map(|step| step.loss).sum::<f64>() / steps.len() as f64,
                )
            });
            let (test_loss, train_loss) = (test.loss.min(f64::MAX), train.loss.min(f64::MAX));
            Ok(Outcome {
                test_loss,
                train_loss,
                test_accuracy: test.accuracy.max(0.0),
                curve: curve.collect(),
            })
        })
    }

    /// The outcomes of the first `seeds` seeds, by rising test loss.
    pub fn outcomes(&self, run: &Run, seeds: u64) -> Result<Vec<Outcome>> {
        let mut outcomes =
            (0..seeds).map(|seed| self.outcome(&Run { seed, ..run.clone() })).collect::<Result<Vec<_>>>()?;
        outcomes.sort_by(|a, b| a.test_loss.total_cmp(&b.test_loss));
        Ok(outcomes)
    }

    /// `run` at the rate with the lowest test loss, and the grid's lowest rate. The grid starts at
    /// half of `run.lr`, and slides until its best rate is inside it.
    pub fn tune(&self, run: &Run) -> Result<(Run, f64)> {
        let at = |doublings: i32| Run { lr: run.lr * 2f64.powi(doublings), ..run.clone() };
        let mut first = -1;
        for _ in 0..12 {
            let losses = (first..first + GRID)
                .map(|doublings| Ok((self.outcome(&at(doublings))?.test_loss, doublings)));
            let (_, best) = losses
                .collect::<Result<Vec<_>>>()?
                .into_iter()
                .min_by(|a, b| a.0.total_cmp(&b.0))
                .unwrap_or_default();
            match best - first {
                0 => first -= 1,
                place if place == GRID - 1 => first += 1,
                _ => return Ok((at(best), at(first).lr)),
            }
        }
        bail!("no best rate for {} lies near {}", name(&run.optimizer), run.lr)
    }

    /// Times `runs` in turns, `rounds` times over.
    /// Each figure is the first run's median times the median ratio to it.
    pub fn costs(&self, runs: &[Run], rounds: usize) -> Result<Vec<StepCost>> {
        self.results.remember(&format!("costs {} {runs:?} {rounds}", self.label), || {
            let time = |trained: &Trained, first: &Trained| {
                // A step is compared with the first run's of the same turn.
                let pairs = trained.history.iter().zip(&first.history).filter(|(own, _)| !own.refreshed);
                let plain =
                    first.step_seconds(false) * median(pairs.map(|(own, other)| own.seconds / other.seconds));
                [trained.seconds() / trained.history.len() as f64, plain, trained.step_seconds(true) - plain]
            };
            let round = |_| {
                let all = train_in_turns(runs, &self.task, &self.device)?;
                Ok(all.iter().map(|trained| time(trained, &all[0])).collect())
            };
            let table = (0..rounds).map(round).collect::<Result<Vec<Vec<_>>>>()?;
            let figure = |index: usize, kind: usize| {
                let base = |round: &Vec<[f64; 3]>| round[0][kind.min(1)];
                median(table.iter().map(base))
                    * median(table.iter().map(|round| round[index][kind] / base(round)))
            };
            let cost = |index| StepCost {
                mean: figure(index, 0),
                plain: figure(index, 1),
                refresh: Some(figure(index, 2)).filter(|seconds| seconds.is_finite()),
            };
            Ok((0..runs.len()).map(cost).collect())
        })
    }
}
