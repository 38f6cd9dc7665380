//! The user's data as a problem in numbers, and the passes over it.

pub(crate) mod columns;
mod distances;
pub(crate) mod encoding;
pub(crate) mod features;
pub(crate) mod kernel;
pub(crate) mod labels;
pub(crate) mod landmarks;
mod logistic;
pub(crate) mod loss;
pub(crate) mod mean_loss;
pub(crate) mod task;
pub(crate) mod vectors;
