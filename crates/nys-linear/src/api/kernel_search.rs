//! Choosing the width and the l2 strength of a kernel on landmarks.
//!
//! Widths are tried a factor of two apart, each with strengths a decade apart, on as few folds as tell them apart.
//! Strengths near the best are then tried on all folds. One fold is fitted at a time, as each holds large matrices.

use std::ops::ControlFlow;

use burn::tensor::Device;
use nys_core::Seed;

use crate::api::config::LinearModelConfig;
use crate::api::error::Result;
use crate::api::folds::{FOLDS, HeldOut, Trial, assign_folds, best_of, without_fold};
use crate::problem::labels::Labels;
use crate::problem::task::Task;
use crate::solvers::SharedSketch;
use crate::solvers::sequence::Sequence;

/// The search sees at most about this many rows. With the default budget, it then computes no closeness twice.
const MOST_ROWS: usize = 20_000;
/// A fold is fitted to this gap, unless the config's is looser. At a kernel's weak penalties the proof lags far behind
/// the fit: on a9a and MNIST, a tenth of this moves a held-out loss by under 1%.
const FOLD_TOLERANCE: f64 = 1e-3;
/// Widths are compared on as many folds as hold out this many rows.
const ENOUGH_HELD_OUT: usize = 3000;
/// The width is halved or doubled at most this often, and only while that lowers the loss by the second figure's share.
const MOST_DOUBLINGS: usize = 8;
const WORTHWHILE: f64 = 1e-3;
/// Strengths run from about this over the rows, where a fit is little more than a constant, to 10 to the second figure.
/// Below that, rounding hides the gap.
const STRONGEST_BY_ROWS: f64 = 100.0;
const WEAKEST_POWER: i32 = -9;
/// The last strengths are these many half decades from the best so far. Those a whole decade away have lost to it.
const NEAR: [i32; 3] = [1, 0, -1];

pub(crate) struct KernelSearch<'a> {
    /// With the folds' tolerance.
    config: LinearModelConfig,
    whole: Task,
    /// The rows that it sees, if not all.
    rows: Option<Vec<usize>>,
    fold_count: usize,
    device: &'a Device,
    observe: &'a mut dyn FnMut(&Trial) -> ControlFlow<()>,
    is_stopped: bool,
}

/// `task` at the width that does best with one of `strengths`, if `config` leaves the width open.
pub(crate) fn with_best_width(
    config: &LinearModelConfig,
    task: Task,
    strengths: &[f64],
    device: &Device,
) -> Result<Task> {
    if !config.auto_rbf {
        return Ok(task);
    }
    let mut go_on = |_: &Trial| ControlFlow::Continue(());
    let mut search = KernelSearch::new(config, task, FOLDS, device, &mut go_on);
    let (gamma, _) = search.best_width(Some(strengths))?;
    search.whole.with_gamma(gamma, None, config)
}

impl<'a> KernelSearch<'a> {
    pub fn new(
        config: &LinearModelConfig,
        whole: Task,
        fold_count: usize,
        device: &'a Device,
        observe: &'a mut dyn FnMut(&Trial) -> ControlFlow<()>,
    ) -> Self {
        let config = config.clone().with_tolerance(config.tolerance.max(FOLD_TOLERANCE));
        let rows = (whole.problem.rows() > MOST_ROWS).then(|| sample(&whole, Seed::new(config.seed)));
        Self { config, whole, rows, fold_count, device, observe, is_stopped: false }
    }

    /// The whole task at the best width, and the trials at that width: of the falling `strengths`, or of its own.
    pub fn run(mut self, strengths: Option<&[f64]>) -> Result<(Task, Vec<Trial>)> {
        let (gamma, mut trials) = match (self.config.rbf_gamma, strengths) {
            (Some(gamma), Some(_)) => (gamma, Vec::new()),
            _ => self.best_width(strengths)?,
        };
        if !self.is_stopped {
            let near = |best: &Trial| {
                NEAR.map(|steps| {
                    10f64.powf((best.l2.log10().round() + f64::from(steps) / 2.0).max(WEAKEST_POWER.into()))
                })
            };
            let mut strengths = strengths.map_or_else(
                || best_of(&trials).map(|best| near(best).to_vec()),
                |given| Ok(given.to_vec()),
            )?;
            strengths.dedup();
            trials = self.try_strengths(gamma, &strengths, self.fold_count, false)?;
        }
        Ok((self.whole.with_gamma(gamma, None, &self.config)?, trials))
    }

    /// The best width, unless the config gives one, and its trials.
    fn best_width(&mut self, strengths: Option<&[f64]>) -> Result<(f64, Vec<Trial>)> {
        let strongest = (STRONGEST_BY_ROWS / self.whole.problem.rows() as f64).log10().round() as i32;
        let decades: Vec<f64> = (WEAKEST_POWER..=strongest.max(WEAKEST_POWER))
            .rev()
            .map(|power| 10f64.powf(power.into()))
            .collect();
        let folds = (ENOUGH_HELD_OUT * self.fold_count).div_ceil(self.seen_rows()).min(self.fold_count);
        let try_width = |search: &mut Self, gamma| {
            search.try_strengths(gamma, strengths.unwrap_or(&decades), folds, strengths.is_none())
        };

        let first = self.whole.landmarks.as_ref().map_or(1.0, |own| own.gamma);
        let mut best = (first, try_width(self, first)?);
        for factor in [2.0, 0.5] {
            // It goes the other way only if the first did not help.
            for _ in 0..if self.config.auto_rbf && best.0 == first { MOST_DOUBLINGS } else { 0 } {
                if self.is_stopped {
                    break;
                }
                let trials = try_width(self, best.0 * factor)?;
                if !best_of(&trials).is_ok_and(|own| {
                    best_of(&best.1).is_ok_and(|best| own.loss < (1.0 - WORTHWHILE) * best.loss)
                }) {
                    break;
                }
                best = (best.0 * factor, trials);
            }
        }
        Ok(best)
    }

    fn seen_rows(&self) -> usize {
        self.rows.as_ref().map_or(self.whole.problem.rows(), Vec::len)
    }

    /// Trials of `strengths` on the first `used_folds`. If it `may_end`, it leaves out those after the first fold's
    /// loss has risen, and one more where other folds may yet disagree.
    fn try_strengths(
        &mut self,
        gamma: f64,
        strengths: &[f64],
        used_folds: usize,
        may_end: bool,
    ) -> Result<Vec<Trial>> {
        let task = self.whole.with_gamma(gamma, self.rows.as_deref(), &self.config)?;
        let folds = assign_folds(&task, self.fold_count, Seed::new(self.config.seed))?;
        // A sample gets the same penalty beside the sum of its losses as all rows will.
        let scale = self.whole.problem.rows() as f64 / self.seen_rows() as f64;
        let mut sums = vec![HeldOut::default(); strengths.len()];
        let sketch = SharedSketch::default();
        for fold in 0..used_folds {
            let own = without_fold(&task, &folds, fold)?;
            let mut sequence =
                Sequence::new(&self.config, &own, self.device, own.problem.zeros()).sharing(&sketch);
            let mut at = 0;
            while at < sums.len() {
                sums[at].add(
                    &task,
                    &folds,
                    fold,
                    &sequence.solve(scale * strengths[at], &mut |_| ControlFlow::Continue(()))?,
                )?;
                let has_risen = || at > 0 && sums[at].trial(0.0, 0).loss > sums[at - 1].trial(0.0, 0).loss;
                if may_end && fold == 0 && has_risen() {
                    sums.truncate(at + 1 + usize::from(used_folds > 1));
                }
                at += 1;
            }
        }
        let trial = |(at, sums): (usize, &HeldOut)| Trial {
            rbf_gamma: Some(gamma),
            ..sums.trial(strengths[at], strengths.len() - at - 1)
        };
        let trials: Vec<Trial> = sums.iter().enumerate().map(trial).collect();
        self.is_stopped = trials.iter().any(|trial| (self.observe)(trial).is_break());
        Ok(trials)
    }
}

/// About [`MOST_ROWS`] of the rows with a weight, at random. Each class is in proportion, but keeps at least two.
fn sample(task: &Task, seed: Seed) -> Vec<usize> {
    let problem = &task.problem;
    let class =
        |row: usize| if task.labels == Labels::Values { 0 } else { Labels::class_of(problem.targets[row]) };
    let mut rows = seed.child(2).choose(problem.rows(), problem.rows());
    rows.retain(|&row| problem.share(row) > 0.0);
    rows.sort_by_key(|&row| class(row));
    let classes = rows.chunk_by(|&a, &b| class(a) == class(b));
    let mut kept: Vec<usize> = classes
        .flat_map(|own| own.iter().take((own.len() * MOST_ROWS / rows.len()).max(2)))
        .copied()
        .collect();
    kept.sort_unstable();
    kept
}
