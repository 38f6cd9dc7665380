//! The matrix of features, and the one pass over it that everything is made of.

mod dense;
mod device;
pub(crate) mod matrix;
pub(crate) mod row_access;
mod simd;
mod sparse;
mod storage;
pub(crate) mod sweep;
