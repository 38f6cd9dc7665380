//! Which solvers a fit tries, from the data's properties.
//!
//! The constants were chosen by hand, on the sets of `benches/linear.py`.

use burn::tensor::Device;
use nys_core::internal::host::is_cpu;

use super::newton::whole_cost;
use super::quasi_newton::gram::factorising_cost;
use crate::config::{LinearModelConfig, Solver};
use crate::data::features::matrix::LARGE;
use crate::error::{Error, Result};
use crate::loss::LinearLoss;
use crate::objective::mean_loss::Problem;

/// A step of `Solver::Newton` may take this many operations: a few seconds.
pub(super) const NEWTON_OPERATIONS: f64 = 3e11;
/// Up to this many, it is so quick that a solver before it gets only the second figure of epochs.
const QUICK_NEWTON_OPERATIONS: f64 = 1e10;
const SHORT_TRIAL: usize = 16;
/// Epochs for SVRG, if it was only our guess.
const SVRG_TRIAL: usize = 8;

/// A sketch of full rank suits up to this many columns, and up to the second figure with any number of rows.
const MOST_GRAM_COLUMNS: usize = 1500;
const FEW_COLUMNS: usize = 128;
/// Between the two, it needs this many rows for each column, and to be factorised in the time of this many passes.
const GRAM_ROWS: usize = 2;
const GRAM_PASSES: f64 = 8.0;
/// It holds this many matrices for each output.
const GRAM_COPIES: usize = 4;

/// SVRG is chosen only with this many rows for each weight, and this many steps in an epoch.
const SVRG_ROWS: usize = 32;
/// Rough nanoseconds for a step of SVRG beside reading its batch: in all, and for each weight.
const STEP_COST: f64 = 20_000.0;
const STEP_WEIGHT_COST: f64 = 10.0;

/// A solver, and the most epochs that it gets if another can follow.
pub(super) type Stage = (Solver, usize);

/// The solvers to try in turn, until one converges.
pub(super) fn plan(
    config: &LinearModelConfig,
    problem: &Problem,
    l2: f64,
    device: &Device,
) -> Result<Vec<Stage>> {
    let only = |solver| Ok(vec![(solver, usize::MAX)]);
    if problem.features().as_computed().is_some() {
        return if l2 > 0.0 {
            only(Solver::QuasiNewton)
        } else {
            Err(Error::Solver("a kernel on landmarks needs a positive l2"))
        };
    }
    let newton_cost = whole_cost(problem, config.memory_budget);
    match config.solver {
        Solver::Dual if problem.outputs > 1 => return Err(Error::Solver("the dual does not fit softmax")),
        Solver::Dual | Solver::QuasiNewton if l2 == 0.0 => {
            return Err(Error::Solver("it needs a positive l2"));
        }
        Solver::QuasiNewton if !gram_fits(config, problem) && !suits_low_rank(problem) => {
            return Err(Error::Solver(TOO_WIDE));
        }
        Solver::Newton if newton_cost.is_infinite() => return Err(Error::Solver(TOO_WIDE)),
        Solver::Auto if config.asks_for_steps() => return only(Solver::Svrg),
        Solver::Auto => {}
        solver => return only(solver),
    }
    let asks_for_sketch = config.rank.is_some() || config.damping.is_some();
    if l2 == 0.0 && newton_cost <= NEWTON_OPERATIONS && !asks_for_sketch {
        return only(Solver::Newton);
    }
    // Sparse rows stay on the host, whatever the device.
    let is_free = l2 > 0.0 && !asks_for_sketch && (is_cpu(device) || problem.features().is_sparse());
    // A table's numbers and common categories are in most rows, which makes the dual slow.
    let is_like_text = problem.features().is_sparse() && !problem.features().is_table();
    let mut stages = Vec::new();
    if is_free && suits_gram(config, problem) {
        stages.push((Solver::QuasiNewton, usize::MAX));
    } else if is_free && problem.outputs == 1 && is_like_text {
        stages.push((Solver::Dual, usize::MAX));
    } else if is_free && suits_low_rank(problem) {
        stages.push((Solver::QuasiNewton, usize::MAX));
    } else if l2 > 0.0 && suits_svrg(config, problem) {
        stages.push((Solver::Svrg, SVRG_TRIAL));
    }
    let is_quick = newton_cost <= QUICK_NEWTON_OPERATIONS;
    if stages.is_empty() || !is_quick && stages[0].0 != Solver::QuasiNewton {
        stages.push((Solver::NewtonCg, usize::MAX));
    }
    for (solver, epochs) in stages.iter_mut().filter(|_| is_quick && !asks_for_sketch) {
        *epochs = (*epochs).min(if *solver == Solver::NewtonCg { 2 * SHORT_TRIAL } else { SHORT_TRIAL });
    }
    stages.push((Solver::Newton, usize::MAX));
    Ok(stages)
}

const TOO_WIDE: &str = "the data has too many columns for it, within `memory_budget`";

fn gram_fits(config: &LinearModelConfig, problem: &Problem) -> bool {
    let numbers = (GRAM_COPIES * problem.outputs) as f64 * (problem.columns() as f64 + 1.0).powi(2);
    numbers * size_of::<f64>() as f64 <= config.memory_budget as f64
}

pub(super) fn suits_gram(config: &LinearModelConfig, problem: &Problem) -> bool {
    let (rows, columns) = (problem.rows(), problem.columns());
    let factorising = factorising_cost(columns);
    let is_cheap = factorising <= GRAM_PASSES * rows as f64 * problem.features().row_cost().gradient;
    let is_tall = columns <= MOST_GRAM_COLUMNS && rows >= GRAM_ROWS * columns && is_cheap;
    (columns <= FEW_COLUMNS || is_tall) && gram_fits(config, problem)
}

/// A sketch in f32 needs well-scaled features.
pub(super) fn suits_low_rank(problem: &Problem) -> bool {
    problem.outputs == 1 && !problem.features().is_sparse() && problem.features().is_within(LARGE)
}

/// SVRG reads the data fewer times than Newton-CG, but only wins where reading is the cost: when
/// an epoch has many steps for each weight, and a batch outweighs a step's fixed work.
fn suits_svrg(config: &LinearModelConfig, problem: &Problem) -> bool {
    let features = problem.features();
    let (dim, batch) = (problem.outputs * problem.columns(), config.automatic_batch_size(features));
    let many_rows = problem.rows() >= SVRG_ROWS * dim.max(batch);
    let reading = (batch * problem.outputs) as f64 * features.row_cost().gradient;
    let long_rows = reading >= STEP_COST + STEP_WEIGHT_COST * dim as f64;
    many_rows && long_rows && problem.loss != LinearLoss::SquaredHinge && features.is_within(LARGE)
}
