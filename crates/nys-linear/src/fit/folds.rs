//! Dealing rows to the folds of a cross-validation, and scoring those that are held out.

use nys_core::Seed;
use nys_optim::Stop;

use crate::data::features::sweep::Rows;
use crate::data::labels::Labels;
use crate::error::{Error, Result};
use crate::objective::mean_loss::{ModelWeights, Problem};
use crate::objective::task::Task;
use crate::solvers::sequence::Solution;

/// The folds of a search, unless it is told otherwise.
pub(crate) const FOLDS: usize = 5;
/// A fold is fitted to this gap, unless the config's is looser. Its held-out loss is far noisier.
pub(crate) const FOLD_TOLERANCE: f64 = 1e-4;

/// How one strength did on the rows held out.
#[derive(Debug, Clone, PartialEq)]
#[non_exhaustive]
pub struct Trial {
    /// The regularisation strength.
    pub l2: f64,
    /// The mean loss, without the penalty.
    pub loss: f64,
    /// The share of rows misclassified or, for regression, the mean squared error.
    pub error: f64,
    /// Whether every fold's fit converged.
    pub converged: bool,
    /// The most strengths that the search will still try.
    pub remaining: usize,
    /// For a kernel on landmarks, its width.
    pub rbf_gamma: Option<f64>,
}

/// The fold that holds out each row. Rows are shuffled, sorted by class and dealt in turn, so every fold has
/// each class in proportion.
///
/// No fold holds out a row without weight, or a class's only row: the fit would not know that class.
pub(crate) fn assign_folds(task: &Task, folds: usize, seed: Seed) -> Result<Vec<Option<usize>>> {
    let problem = &task.problem;
    let class =
        |row: usize| if task.labels == Labels::Values { 0 } else { Labels::class_of(problem.targets[row]) };
    let mut rows = seed.choose(problem.rows(), problem.rows());
    rows.retain(|&row| problem.share(row) > 0.0);
    rows.sort_by_key(|&row| class(row));
    let classes = rows.chunk_by(|&a, &b| class(a) == class(b));
    let dealt: Vec<usize> = classes.filter(|own| own.len() > 1).flatten().copied().collect();
    if dealt.len() < folds {
        let (count, alone) = (rows.len(), rows.len() - dealt.len());
        let but = if alone > 0 && count >= folds {
            format!(", but {alone} of them are alone in their class")
        } else {
            String::new()
        };
        return Err(Error::Data(format!(
            "{folds} folds need as many rows to hold out, and there are {count}{but}: use more rows, or set the penalty and any kernel's width yourself"
        )));
    }
    let mut assigned = vec![None; problem.rows()];
    dealt.into_iter().enumerate().for_each(|(turn, row)| assigned[row] = Some(turn % folds));
    Ok(assigned)
}

/// `task` with no weight on the rows that `fold` holds out.
pub(crate) fn without_fold(task: &Task, folds: &[Option<usize>], fold: usize) -> Result<Task> {
    let data = task.problem.data.reweighted(|row| f64::from(folds[row] != Some(fold)))?;
    Ok(task.with_problem(Problem { data, ..task.problem.clone() }))
}

/// Weighted sums over the rows held out.
#[derive(Default, Clone)]
pub(crate) struct HeldOut {
    loss: f64,
    error: f64,
    weight: f64,
    has_failed: bool,
}

impl HeldOut {
    /// Adds the rows of `task` that `fold` holds out, under a `solution` that did not see them.
    pub fn add(
        &mut self,
        task: &Task,
        folds: &[Option<usize>],
        fold: usize,
        solution: &Solution,
    ) -> Result<()> {
        let (problem, ModelWeights { weights, intercepts }) = (&task.problem, &solution.weights);
        self.has_failed |= solution.report.stop != Some(Stop::Converged);
        let rows: Vec<usize> = (0..folds.len()).filter(|&row| folds[row] == Some(fold)).collect();
        let mut scores = problem.features().scores_of(Rows::Listed(&rows), weights)?;
        let mut slopes = vec![0.0; problem.outputs];
        for (&row, scores) in rows.iter().zip(scores.chunks_mut(problem.outputs)) {
            scores.iter_mut().zip(intercepts).for_each(|(score, intercept)| *score += intercept);
            let (share, target) = (problem.share(row), problem.targets[row]);
            self.error += share * task.labels.error(scores, target);
            self.loss += share * problem.loss.evaluate(scores, target, &mut slopes);
            self.weight += share;
        }
        Ok(())
    }

    pub fn trial(&self, l2: f64, remaining: usize) -> Trial {
        let (loss, error) = (self.loss / self.weight, self.error / self.weight);
        Trial { l2, loss, error, converged: !self.has_failed, remaining, rbf_gamma: None }
    }
}

/// The trial with the lowest loss.
pub(crate) fn best_of(trials: &[Trial]) -> Result<&Trial> {
    let best = trials.iter().filter(|trial| trial.loss.is_finite()).min_by(|a, b| a.loss.total_cmp(&b.loss));
    best.ok_or_else(|| Error::Data("no strength gave a finite loss on the rows held out".into()))
}
