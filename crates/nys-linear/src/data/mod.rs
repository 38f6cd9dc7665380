//! The user's data in numbers, and the passes over it.

pub(crate) mod class_weights;
pub(crate) mod columns;
pub(crate) mod dataset;
pub(crate) mod distances;
pub(crate) mod encoding;
pub(crate) mod features;
pub(crate) mod labels;
