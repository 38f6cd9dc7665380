//! Choosing the width and the l2 strength of a kernel on landmarks.
//!
//! Widths are tried a factor of two apart, each with strengths a decade apart, on as few folds as tell them apart.
//! Strengths near the best are then tried on all folds. One fold is fitted at a time, as each holds large matrices.

use std::ops::ControlFlow;

use burn::tensor::Device;
use nys_core::Seed;

use crate::config::LinearModelConfig;
use crate::data::labels::Labels;
use crate::error::Result;
use crate::fit::folds::{FOLDS, HeldOut, Trial, assign_folds, best_of, without_fold};
use crate::objective::mean_loss::Problem;
use crate::objective::task::Task;
use crate::solvers::SharedSketch;
use crate::solvers::sequence::Sequence;

/// The search sees at most about this many rows. With the default budget, it then computes no closeness twice.
const MOST_ROWS: usize = 20_000;
/// A fold is fitted to this gap, unless the config's is looser. At a kernel's weak penalties the proof lags far behind
/// the fit: on a9a and MNIST, a tenth of this moves a held-out loss by under 1%.
const FOLD_TOLERANCE: f64 = 1e-3;
/// Widths are compared on as many folds as hold out this many rows.
const ENOUGH_HELD_OUT: usize = 3000;
/// The width is halved or doubled at most this often. A width is better if it lowers the loss by the second figure's share.
const MOST_DOUBLINGS: usize = 12;
const WORTHWHILE: f64 = 1e-3;
/// A kernel that is far too wide sees none of a fine pattern, and then narrowing it does not help at first. So while
/// the loss is over this share of a constant's, the search goes on past a loss that does not fall. A rise then ends the
/// strengths only if it is by the second figure's factor.
const NOTHING_LEARNT: f64 = 0.95;
const CLEAR_RISE: f64 = 1.05;
/// On so few rows, fits are quick. There it always looks the second figure's doublings past the best width.
const FEW_ROWS: usize = 1000;
const PATIENCE_ON_FEW_ROWS: usize = 4;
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
    /// The loss of the best constant prediction.
    constant_loss: f64,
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
        let constant_loss = constant_loss(&whole.problem);
        Self { config, whole, rows, fold_count, constant_loss, device, observe, is_stopped: false }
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
        for is_narrowing in [true, false] {
            // It goes the other way only if the first did not help.
            let doublings = if self.config.auto_rbf && best.0 == first { MOST_DOUBLINGS } else { 0 };
            let (mut gamma, mut misses) = (first, 0);
            for _ in 0..doublings {
                if self.is_stopped || misses > if is_narrowing { self.patience(&best.1) } else { 0 } {
                    break;
                }
                gamma *= if is_narrowing { 2.0 } else { 0.5 };
                let trials = try_width(self, gamma)?;
                misses += 1;
                if lowest_loss(&trials) < (1.0 - WORTHWHILE) * lowest_loss(&best.1) {
                    (best, misses) = ((gamma, trials), 0);
                }
            }
        }
        Ok(best)
    }

    fn has_learnt(&self, loss: f64) -> bool {
        loss < NOTHING_LEARNT * self.constant_loss
    }

    /// Whether the last of these strengths did so much worse than an earlier one that weaker ones are not worth a fit.
    fn has_risen(&self, sums: &[HeldOut]) -> bool {
        let losses: Vec<f64> = sums.iter().map(|sums| sums.trial(0.0, 0).loss).collect();
        let Some((&last, earlier)) = losses.split_last() else { return false };
        let lowest = earlier.iter().copied().fold(f64::INFINITY, f64::min);
        last > lowest * if self.has_learnt(lowest) { 1.0 } else { CLEAR_RISE }
    }

    /// How many narrower widths in a row may be no better than the one with these `trials`.
    fn patience(&self, trials: &[Trial]) -> usize {
        match lowest_loss(trials) {
            loss if !self.has_learnt(loss) => MOST_DOUBLINGS,
            _ if self.seen_rows() <= FEW_ROWS => PATIENCE_ON_FEW_ROWS,
            _ => 0,
        }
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
                if may_end && fold == 0 && self.has_risen(&sums[..=at]) {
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

fn lowest_loss(trials: &[Trial]) -> f64 {
    best_of(trials).map_or(f64::INFINITY, |best| best.loss)
}

/// The mean loss of the best prediction that ignores the features.
fn constant_loss(problem: &Problem) -> f64 {
    let rows = || problem.targets.iter().enumerate().map(|(row, &target)| (problem.share(row), target));
    if problem.loss.is_cross_entropy() {
        let mut shares = vec![0.0; problem.outputs.max(2)];
        rows().for_each(|(share, target)| shares[Labels::class_of(target)] += share);
        return shares.iter().filter(|&&share| share > 0.0).map(|share: &f64| -share * share.ln()).sum();
    }
    let mean: f64 = rows().map(|(share, target)| share * target).sum();
    rows().map(|(share, target)| share * problem.loss.at_single_score(mean, target).0).sum()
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
