//! The tasks that fine-tune published weights.

use std::path::Path;

use anyhow::{Context, Result, ensure};
use nys_cli::data::{Images, Samples, Split, Task};
use nys_pretrained::{MINILM, MiniLm, Source, TextClassifier, Tokenizer};

use super::text::question_rows;
use crate::networks::{Network, RESNET_18, ResNet};
use crate::pictures::{COLOUR_DEVIATIONS, COLOUR_MEANS};
use crate::race::loaded_task::LoadedTask;
use crate::race::models::Model;

/// The most samples in an evaluation: more would take as long as the training.
const EVALUATED: usize = 500;

/// The model `name`: from Hugging Face, or from the folder in `weights` that has its name less its owner's.
fn source(weights: Option<&Path>, name: &str) -> Result<Source> {
    let folder = Path::new(name).file_name().context("a model has a name")?;
    match weights {
        Some(weights) => Ok(Source::Folder(weights.join(folder))),
        None => Ok(Source::new(name)?),
    }
}

/// MiniLM on TREC's questions: whole, or with adapters of `lora_rank`.
pub fn minilm(trec: &Path, weights: Option<&Path>, lora_rank: Option<usize>) -> Result<LoadedTask> {
    const TOKENS: usize = 16;
    let source = source(weights, MINILM)?;
    let tokenizer = Tokenizer::load(&source, TOKENS)?;
    let encode = |text: &str| Ok(tokenizer.encode(text)?.into_iter().map(|token| token as f32).collect());
    let read = |file| question_rows(&trec.join(file), TOKENS, encode);
    let task = Task::new(read("train.txt")?, read("test.txt")?);
    let classes = task.classes;
    let build = move |device: &_| {
        let body = lora_rank.into_iter().fold(MiniLm::load(&source, device)?, MiniLm::with_lora);
        Ok(Model::MiniLm(TextClassifier::new(body, classes, device)))
    };
    Ok(LoadedTask::new(task, build)?.evaluated_on(EVALUATED))
}

/// ResNet-18 on colour images, at their own size.
pub fn resnet(images: &Path, weights: Option<&Path>) -> Result<LoadedTask> {
    let source = source(weights, RESNET_18)?;
    let (train, test) = (Images::read(images, Split::Train)?, Images::read(images, Split::Test)?);
    let [channels, height, width] = train.shape;
    ensure!(channels == 3 && test.shape == train.shape, "it needs colour images of one size");
    let rows = |images: Images| {
        let standardised = |(index, &pixel): (usize, &u8)| {
            let colour = index / (height * width) % channels;
            (f32::from(pixel) / 255.0 - COLOUR_MEANS[colour]) / COLOUR_DEVIATIONS[colour]
        };
        let mut samples = Samples::rows(1);
        samples.shape = images.shape;
        samples.inputs.extend(images.pixels.iter().enumerate().map(standardised));
        samples.labels.extend(images.labels.into_iter().map(i32::from));
        samples
    };
    let task = Task::new(rows(train), rows(test));
    let classes = task.classes;
    let build =
        move |device: &_| Ok(Model::Reference(Network::ResNet(ResNet::published(&source, classes, device)?)));
    Ok(LoadedTask::new(task, build)?.evaluated_on(2 * EVALUATED))
}
