//! L-BFGS, and the two sketches that it can start its steps from.

mod cholesky;
pub(crate) mod gram;
pub(crate) mod low_rank;
pub(crate) mod metric;
mod row_sketch;
pub(crate) mod solver;
