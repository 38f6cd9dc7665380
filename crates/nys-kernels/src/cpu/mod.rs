//! The operations as kernels on the buffers of a CPU backend's tensors. They calculate in f32.
//!
//! Burn's CPU backends fuse nothing, so each tensor operation allocates and passes through memory. Here a
//! sweep works in place, and does all that it can on a few rows while they are in the cache. Rows are shared
//! out by the matrix's shape alone, and sums are added in that order, so no result depends on the number of
//! threads.

mod cholesky;
pub mod context;
mod halves;
pub mod matrix;
mod multiply;
mod primitives;
mod project;
pub mod scratch;
mod shares;
mod sums;
mod sweep;
mod vector;
