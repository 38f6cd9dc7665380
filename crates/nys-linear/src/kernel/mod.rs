//! The RBF kernel, on every training row or on landmarks.

pub(crate) mod categories;
pub(crate) mod landmarks;
pub(crate) mod rbf;
