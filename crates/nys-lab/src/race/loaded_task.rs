//! A task that is ready to train.

use anyhow::{Result, ensure};
use burn::tensor::Device;
use nys_cli::data::{Samples, Task};

use super::models::Model;

type Build = dyn Fn(&Device) -> Result<Model>;

/// Samples, and a way to make the model that learns from them.
pub struct LoadedTask {
    /// Results are reported on its test samples.
    pub task: Task,
    /// Settings are chosen on these.
    pub validation: Samples,
    /// Makes the model that a run starts from, with weights from the device's random stream.
    pub build: Box<Build>,
}

impl LoadedTask {
    /// Keeps the last tenth of the training samples for validation.
    pub fn new(mut task: Task, build: impl Fn(&Device) -> Result<Model> + 'static) -> Result<Self> {
        let validation = task.train.split_off(0.1);
        ensure!(task.train.count() > 0 && task.test.count() > 0, "there are too few samples to split");
        Ok(Self { task, validation, build: Box::new(build) })
    }

    /// Keeps at most `count` samples each for validation and test, so that evaluating stays quick.
    pub fn evaluated_on(mut self, count: usize) -> Self {
        for samples in [&mut self.validation, &mut self.task.test] {
            *samples = samples.select(&samples.evenly_spaced(count));
        }
        self
    }
}
