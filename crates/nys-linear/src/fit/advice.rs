//! Naming why a fit did not converge.

use burn::tensor::Device;
use nys_optim::Stop;

use crate::config::{LinearModelConfig, Solver};
use crate::error::Result;
use crate::loss::LinearLoss;
use crate::math::vectors::largest;
use crate::objective::task::Task;
use crate::solvers::sequence::Solution;

/// A column that is this many times farther from zero than it varies leaves too few digits for a gap of 1e-6.
const FAR_FROM_ZERO: f64 = 1e7;
/// No gap below this can be told from rounding in f64.
const SMALLEST_GAP: f64 = 1e-14;
/// An objective below this share of the targets' squares is lost in the rounding of the scores.
const NEGLIGIBLE_OBJECTIVE: f64 = 1e-20;

/// What the user should know of `solution`.
pub(crate) fn advice(
    config: &LinearModelConfig,
    task: &Task,
    l2: f64,
    Solution { report, solver, .. }: &Solution,
    device: &Device,
) -> Result<Option<&'static str>> {
    let is_perfect = || report.loss <= NEGLIGIBLE_OBJECTIVE * largest(&task.problem.targets).powi(2);
    let uses_optimizers = matches!(solver, Solver::Sgd | Solver::Svrg | Solver::NewtonCg);
    Ok(Some(match report.stop {
        Some(Stop::Converged) if l2 == 0.0 && config.loss == LinearLoss::SquaredHinge && is_perfect() => {
            "the classes are separable, so many weights have no loss: a positive l2 strength picks the best"
        }
        Some(Stop::Separable) => {
            "the classes are separable, wholly or in part, so the weights would grow for ever: use a positive l2 strength"
        }
        Some(Stop::Stalled | Stop::MaxEpochs) if *solver == Solver::Sgd => {
            "the noise of SGD keeps it from small gaps: use the automatic solver, or a looser tolerance"
        }
        Some(Stop::Stalled | Stop::MaxEpochs) if config.fixed_step().is_some() => {
            "the step is fixed, and may be too short or too long: change it, allow more epochs, or let it tune itself"
        }
        Some(Stop::MaxEpochs) if uses_optimizers && config.rank.is_some() => {
            "the epochs are used up: allow more, or raise the rank"
        }
        Some(Stop::MaxEpochs) => "the epochs are used up: allow more, or raise the l2 strength",
        Some(Stop::Stalled) if config.tolerance < SMALLEST_GAP => {
            "the tolerance is below rounding: loosen it"
        }
        Some(Stop::Stalled) if task.landmarks.is_none() && is_far_from_zero(task)? => {
            "some features are so far from zero, beside their spread, that rounding hides the gap: subtract their means"
        }
        Some(Stop::Stalled) if is_perfect() => {
            "the data is fitted so well that rounding hides the gap: scale the features down, or raise the l2 strength"
        }
        Some(Stop::Stalled) if uses_optimizers && !task.features.placed(device).is_exact() => {
            "this device's f32 allows no more progress: use a CPU device, or a looser tolerance"
        }
        Some(Stop::Stalled) if config.solver != Solver::Auto => {
            "this solver makes no more progress: the automatic one goes on with another"
        }
        Some(Stop::Stalled) if l2 == 0.0 => {
            "no gap can be proven here without a penalty: use a positive l2 strength"
        }
        Some(Stop::Stalled) => {
            "the penalty is so weak beside the features that rounding hides the gap: scale them down, or raise the l2 strength"
        }
        _ => return Ok(None),
    }))
}

fn is_far_from_zero(task: &Task) -> Result<bool> {
    let (means, squares) = task.problem.features().moments()?;
    let is_far = |(mean, square): (&f64, &f64)| {
        let is_narrow = square - mean * mean <= (mean / FAR_FROM_ZERO).powi(2);
        // A column of ones is narrow too.
        is_narrow && mean.abs() > 1.0
    };
    Ok(means.iter().zip(&squares).any(is_far))
}
