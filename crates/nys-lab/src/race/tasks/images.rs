//! The tasks on images, and those of `nys-lab train`.

use std::path::Path;

use anyhow::{Result, ensure};
use burn::tensor::Device;

use crate::networks::{Architecture, Network};
use crate::race::loaded_task::LoadedTask;
use crate::race::models::{Layers, Model, Reference};
use crate::race::rows::{Rows, Splits};
use crate::race::training::pretrain;
use crate::train::task::{Samples, Task};

fn rows(samples: Samples) -> Rows {
    let count = samples.count();
    let (inputs, labels) = samples.into_values();
    Rows {
        input_width: inputs.len() / count,
        target_width: labels.len() / count,
        inputs,
        targets: labels.into_iter().map(|label| label as f32).collect(),
    }
}

fn splits(task: Task) -> Result<Splits> {
    Splits::new(rows(task.train), rows(task.test))
}

/// A network of `nys-lab train`, on the data at `path`.
pub fn reference(path: &Path, architecture: Architecture) -> Result<LoadedTask> {
    let task = Task::read(path, architecture)?;
    let (shape, classes) = (task.train.shape, task.classes);
    let [channels, height, width] = shape;
    Ok(LoadedTask::new(splits(task)?, move |device| {
        let network = Network::new(architecture, "small", shape, classes, device)?;
        Ok(Model::Reference(Reference { network, channels, height, width }))
    }))
}

pub fn autoencoder(path: &Path) -> Result<LoadedTask> {
    let splits = splits(Task::read(path, Architecture::Mlp)?)?;
    let pixels = splits.train.input_width;
    let sizes = [pixels, 128, 32, 128, pixels];
    Ok(LoadedTask::new(splits, move |device| Ok(Model::Autoencoder(Layers::new(&sizes, device)))))
}

/// Trains an `mlp` on the images at `first`, and returns the task of adapting it to those at `second`.
pub fn fine_tune(first: &Path, second: &Path, device: &Device) -> Result<LoadedTask> {
    let (before, after) = (Task::read(first, Architecture::Mlp)?, Task::read(second, Architecture::Mlp)?);
    ensure!(before.train.shape == after.train.shape, "the two sets of images differ in size");
    let sizes = [before.train.shape.iter().product(), 256, 128, before.classes.max(after.classes)];
    let untrained =
        LoadedTask::new(splits(before)?, move |device| Ok(Model::Classifier(Layers::new(&sizes, device))));
    let trained = pretrain(&untrained, device)?;
    Ok(LoadedTask::new(splits(after)?, move |_| Ok(trained.clone())))
}
