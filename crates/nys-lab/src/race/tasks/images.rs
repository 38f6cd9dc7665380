//! The tasks on images, and those of `nys train`.

use std::path::Path;

use anyhow::{Result, ensure};
use burn::tensor::Device;
use nys_cli::data::{Images, Samples, Split, Task};

use crate::networks::{Architecture, Network};
use crate::race::loaded_task::LoadedTask;
use crate::race::models::Model;
use crate::race::models::experts::Experts;
use crate::race::models::images::{Denoiser, Guide, Patches, Variational};
use crate::race::models::layers::Layers;
use crate::race::trial::pretrain;

/// The most images in an evaluation of the small models, so that it stays quick beside their training.
const EVALUATED: usize = 4096;

/// A network of `nys train`, on the data at `path`.
pub fn reference(path: &Path, architecture: Architecture) -> Result<LoadedTask> {
    let task = Task::read(path, architecture)?;
    let (shape, classes) = (task.train.shape, task.classes);
    LoadedTask::new(task, move |device| {
        Ok(Model::Reference(Network::new(architecture, "small", shape, classes, device)?))
    })
}

pub fn autoencoder(path: &Path) -> Result<LoadedTask> {
    let task = Task::read(path, Architecture::Mlp)?;
    let sizes = [task.train.width(), 128, 32, 128, task.train.width()];
    LoadedTask::new(task, move |device| Ok(Model::Autoencoder(Layers::new(&sizes, device))))
}

/// The images at `path` at half their height and width, with pixels from 0 to 1. `build` gets their pixels and classes.
fn halved(path: &Path, build: fn(usize, usize, &Device) -> Model) -> Result<LoadedTask> {
    let (train, test) = (Images::read(path, Split::Train)?, Images::read(path, Split::Test)?);
    let [channels, height, width] = train.shape;
    ensure!(test.shape == train.shape, "the training and test images differ in size");
    ensure!(height > 0 && width > 0 && height % 2 == 0 && width % 2 == 0, "it needs images with even sides");
    let rows = |images: Images| {
        let mut rows = Samples::rows(channels * height * width / 4);
        for two_lines in images.pixels.chunks(2 * width) {
            let square = |left: usize| [left, left + 1, width + left, width + left + 1];
            let sum = |left| square(left).into_iter().map(|at| f32::from(two_lines[at])).sum::<f32>();
            rows.inputs.extend((0..width).step_by(2).map(|left| sum(left) / (4.0 * 255.0)));
        }
        rows.labels.extend(images.labels.into_iter().map(i32::from));
        rows
    };
    let task = Task::new(rows(train), rows(test));
    let (pixels, classes) = (task.train.width(), task.classes);
    Ok(LoadedTask::new(task, move |device| Ok(build(pixels, classes, device)))?.evaluated_on(EVALUATED))
}

pub fn variational(path: &Path) -> Result<LoadedTask> {
    halved(path, |pixels, _, device| Model::Variational(Variational::new(pixels, 128, 12, device)))
}

pub fn denoiser(path: &Path) -> Result<LoadedTask> {
    halved(path, |pixels, _, device| Model::Denoiser(Denoiser::new(pixels, 128, device)))
}

pub fn experts(path: &Path) -> Result<LoadedTask> {
    halved(path, |pixels, classes, device| Model::Experts(Experts::new(pixels, classes, device)))
}

/// The network of Burn's guide, on few digits.
pub fn guide(path: &Path) -> Result<LoadedTask> {
    const DIGITS: usize = 4096;
    /// Burn's guide standardises MNIST's pixels by these.
    const MEAN: f32 = 0.1307;
    const DEVIATION: f32 = 0.3081;
    let mut loaded = halved(path, |_, classes, device| Model::Guide(Guide::new(classes, device)))?
        .evaluated_on(DIGITS / 2);
    ensure!(loaded.task.train.width() == Guide::SIDE * Guide::SIDE, "it needs grey images of 28 x 28");
    loaded.task.train = loaded.task.train.select(&loaded.task.train.evenly_spaced(DIGITS));
    for samples in [&mut loaded.task.train, &mut loaded.validation, &mut loaded.task.test] {
        samples.inputs.iter_mut().for_each(|pixel| *pixel = (*pixel - MEAN) / DEVIATION);
    }
    Ok(loaded)
}

pub fn patches(path: &Path) -> Result<LoadedTask> {
    let task = Task::read(path, Architecture::Mlp)?;
    let ([channels, side, width], classes) = (task.train.shape, task.classes);
    let is_cut_evenly = side == width && side % Patches::ACROSS == 0;
    ensure!(channels == 1 && is_cut_evenly, "it needs square, grey images whose side is a multiple of 4");
    Ok(LoadedTask::new(task, move |device| Ok(Model::Patches(Patches::new(side, classes, device))))?
        .evaluated_on(EVALUATED))
}

/// Trains an `mlp` on the images at `first`, and returns the task of adapting it to those at `second`.
pub fn fine_tune(first: &Path, second: &Path, device: &Device) -> Result<LoadedTask> {
    let (before, after) = (Task::read(first, Architecture::Mlp)?, Task::read(second, Architecture::Mlp)?);
    ensure!(before.train.shape == after.train.shape, "the two sets of images differ in size");
    let sizes = [before.train.shape.iter().product(), 256, 128, before.classes.max(after.classes)];
    let untrained =
        LoadedTask::new(before, move |device| Ok(Model::Classifier(Layers::new(&sizes, device))))?;
    let trained = pretrain(&untrained, device)?;
    LoadedTask::new(after, move |_| Ok(trained.clone()))
}
