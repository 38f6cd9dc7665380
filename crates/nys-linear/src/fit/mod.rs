//! Fitting at one regularisation strength or at many, and choosing among them.

mod advice;
pub(crate) mod cross_validation;
pub(crate) mod folds;
mod kernel_search;
pub(crate) mod path;
mod strengths;
