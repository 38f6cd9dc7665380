//! Networks: `nys train`, and `nys predict` with a trained one.

pub mod architectures;
pub mod pictures;
pub(crate) mod predict;
pub(crate) mod samples;
pub(crate) mod task;
pub mod train;
