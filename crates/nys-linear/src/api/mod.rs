//! What the user gives and gets: data, settings, fits and models.

mod advice;
pub(crate) mod assessment;
pub(crate) mod class_weights;
pub(crate) mod config;
pub(crate) mod cross_validation;
pub(crate) mod dataset;
pub(crate) mod error;
pub(crate) mod fit;
pub(crate) mod folds;
mod kernel_search;
pub(crate) mod model;
pub(crate) mod notice;
mod strengths;
pub(crate) mod table;
