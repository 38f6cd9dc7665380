//! Dealing rows to the folds of a cross-validation.

use nys_core::Seed;

use crate::api::error::{Error, Result};
use crate::problem::labels::Labels;
use crate::problem::task::Task;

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
        let count = dealt.len();
        return Err(Error::Data(format!(
            "{folds} folds need as many rows to hold out, and there are {count}"
        )));
    }
    let mut assigned = vec![None; problem.rows()];
    dealt.into_iter().enumerate().for_each(|(turn, row)| assigned[row] = Some(turn % folds));
    Ok(assigned)
}
