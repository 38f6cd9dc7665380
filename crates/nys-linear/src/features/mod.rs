//! The matrix of features, and the one pass over it that everything is made of.

mod dense;
mod device;
pub(crate) mod matrix;
mod simd;
mod sparse;
mod storage;
pub(crate) mod sweep;
