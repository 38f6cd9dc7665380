//! L-BFGS, and the sketches that it can start its steps from.

pub(crate) mod falkon;
pub(crate) mod gram;
pub(crate) mod low_rank;
pub(crate) mod metric;
mod row_sketch;
pub(crate) mod solver;
