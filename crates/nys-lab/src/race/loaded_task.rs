//! A task that is ready to train.

use anyhow::Result;
use burn::tensor::Device;

use super::models::Model;
use super::rows::Splits;

type Build = dyn Fn(&Device) -> Result<Model>;

/// Samples, and a way to make the model that learns from them.
pub struct LoadedTask {
    pub splits: Splits,
    /// Makes the model that a run starts from, with weights from the device's random stream.
    pub build: Box<Build>,
}

impl LoadedTask {
    pub fn new(splits: Splits, build: impl Fn(&Device) -> Result<Model> + 'static) -> Self {
        Self { splits, build: Box::new(build) }
    }
}
