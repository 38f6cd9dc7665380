//! Keeping the best weights of a fit that does not converge.

use nys_core::Result;
use nys_optim::Stop;

use super::progress::{Progress, ROUNDING};
use crate::objective::duality_gap::{excess_bound, relative_gap};
use crate::objective::mean_loss::{ModelWeights, Problem};

/// The best of a solver's `last` weights, the lowest that it passed, its `start` and zero. The report is made to
/// match.
pub(super) fn best_seen(
    problem: &Problem,
    last: ModelWeights,
    start: ModelWeights,
    progress: &mut Progress,
) -> Result<ModelWeights> {
    let (l2, lowest) = (progress.l2, progress.take_lowest());
    if matches!(progress.report.stop, Some(Stop::Converged | Stop::Separable)) {
        return Ok(last);
    }
    let mut others: Vec<ModelWeights> = lowest.into_iter().chain([start, problem.zeros()]).collect();
    others.dedup();
    others.retain(|other| *other != last);
    progress.report.evaluations.full += 1 + others.len();
    let (mut best, mut is_replaced) = (problem.evaluate(last)?, false);
    for other in others {
        let other = problem.evaluate(other)?;
        if other.objective(l2) < best.objective(l2) * (1.0 - ROUNDING) || best.objective(l2).is_nan() {
            (best, is_replaced) = (other, true);
        }
    }
    if is_replaced {
        let gap = (l2 > 0.0).then(|| relative_gap(best.objective(l2), excess_bound(problem, &best, l2)));
        let report = &mut progress.report;
        report.loss = best.objective(l2);
        report.gap = gap;
        if gap.is_some_and(|gap| gap <= progress.tolerance) {
            report.stop = Some(Stop::Converged);
        }
    }
    Ok(best.model)
}
