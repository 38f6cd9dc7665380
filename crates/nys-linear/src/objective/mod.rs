//! A linear model's loss, gradient and curvature in closed form.

mod for_optimizers;
mod hessian;
pub(crate) mod linear_objective;
