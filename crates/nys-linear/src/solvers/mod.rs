//! The ways to minimise a [`Problem`](crate::problem::Problem), and the choice between them.

mod cholesky;
mod dual;
mod gram;
mod line_search;
mod low_rank;
mod metric;
mod newton;
mod optimizers;
mod plan;
pub(crate) mod progress;
mod quasi_newton;
mod row_sketch;
pub(crate) mod sequence;
