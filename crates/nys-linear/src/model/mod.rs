//! A fitted model, its file, and how well it does.

pub(crate) mod assessment;
pub(crate) mod file;
mod from_task;
pub(crate) mod linear_model;
