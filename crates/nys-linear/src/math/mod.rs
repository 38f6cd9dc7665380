//! Arithmetic on plain numbers.

pub(crate) mod cholesky;
pub(crate) mod logistic;
pub(crate) mod vectors;
