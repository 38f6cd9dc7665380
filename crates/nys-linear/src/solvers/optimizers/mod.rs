//! The optimizers of `nys-optim` as solvers, and the problem as they see it.

mod coordinates;
mod for_optimizers;
mod hessian;
pub(crate) mod linear_objective;
pub(crate) mod solver;
