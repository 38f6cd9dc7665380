//! Averaging a model's weights, in place of a learning rate schedule.

#[cfg(feature = "train")]
pub(crate) mod averaged;
mod record;
pub(crate) mod weights;
