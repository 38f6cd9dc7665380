//! The cost model, in the rough nanoseconds of [`Cost`](crate::Cost). No clock is read, so that a run
//! repeats exactly. The constants are rough figures for `flex` on two cores, and only their ratios matter.

use super::request::SketchRequest;
use crate::whole_model::objective::Objective;
use crate::whole_model::penalised::PenalisedObjective;

/// For each entry of the basis: making and copying it, and one term of the Gram matrix for each vector.
const COPY_COST: f64 = 10.0;
const GRAM_COST: f64 = 0.12;
/// For each entry of a `rank x rank` matrix: its way to the host, and the eigenvectors for each vector.
const HOST_TRANSFER_COST: f64 = 200.0;
const EIGEN_COST: f64 = 0.6;
/// For each entry of the basis: applying the preconditioner once in a step, and once in conjugate gradients.
const APPLY_COST: f64 = 0.25;
const CG_APPLY_COST: f64 = 0.4;
/// For each weight: the sums of vectors in a step or an iteration.
const VECTOR_COST: f64 = 4.0;
/// Gradients of each sample in an epoch of SVRG: two in its step, and one in the full gradient.
const SVRG_GRADIENTS: f64 = 3.0;

/// A refresh at `rank` on the fewest samples that will do, with the applications that follow it.
pub(crate) fn refresh_cost<O: Objective>(
    problem: &PenalisedObjective<O>,
    request: &SketchRequest,
    rank: usize,
) -> f64 {
    let samples = *request.sample_range(problem, rank).start() as f64;
    let (rank, dim) = (rank as f64, problem.space.dim() as f64);
    let products = rank * samples * problem.cost.block_product;
    let orthonormalising = rank * dim * (COPY_COST + GRAM_COST * rank);
    let factorising = rank * rank * (HOST_TRANSFER_COST + EIGEN_COST * rank);
    let applying = request.applications * rank * dim * APPLY_COST;
    products + (orthonormalising + factorising) + applying
}

/// An epoch of SVRG, of `steps` steps on `samples` samples each.
pub(crate) fn svrg_epoch_cost<O: Objective>(
    problem: &PenalisedObjective<O>,
    steps: f64,
    samples: usize,
) -> f64 {
    let gradients = SVRG_GRADIENTS * samples as f64 * problem.cost.gradient;
    steps * (gradients + VECTOR_COST * problem.space.dim() as f64)
}

/// An iteration of conjugate gradients on the whole data set, with a preconditioner of `rank`.
pub(crate) fn cg_iteration_cost<O: Objective>(problem: &PenalisedObjective<O>, rank: usize) -> f64 {
    let product = problem.objective.samples() as f64 * problem.cost.product;
    product + problem.space.dim() as f64 * (VECTOR_COST + CG_APPLY_COST * rank as f64)
}
