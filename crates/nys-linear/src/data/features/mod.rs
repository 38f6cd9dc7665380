//! The matrix of features, and the one pass over it that everything is made of.

pub(crate) mod by_column;
pub(crate) mod computed;
mod dense;
mod device;
pub(crate) mod matrix;
pub(crate) mod row_access;
pub(crate) mod scaling;
mod simd;
mod sparse;
mod storage;
pub(crate) mod sweep;
