//! A network's training and test samples, and their batches.

use std::path::Path;

use anyhow::{Context, Result, ensure};
use burn::tensor::activation::log_softmax;
use burn::tensor::{Device, Int, Tensor, TensorData};
use nys_optim::{Batches, Pass, Seed};

use crate::data::images::{Images, Split, holds_images};
use crate::networks::Architecture;

/// Characters in a sample of text.
const CONTEXT: usize = 64;

/// Inputs and their classes.
#[derive(Debug, Clone)]
pub struct Batch {
    /// `[samples, channels, height, width]`; for text `[samples, 1, 1, characters]`.
    pub inputs: Tensor<4>,
    /// `[predictions]`.
    pub labels: Tensor<1, Int>,
}

/// Samples of one shape.
#[derive(Debug)]
pub struct Samples {
    inputs: Vec<f32>,
    labels: Vec<i32>,
    /// A sample's channels, height and width.
    pub shape: [usize; 3],
}

/// What a network learns from, and is judged on.
#[derive(Debug)]
pub struct Task {
    /// The training samples.
    pub train: Samples,
    /// The test samples.
    pub test: Samples,
    /// Classes, or distinct characters.
    pub classes: usize,
}

impl Task {
    /// Reads text for the transformer, and images for the other networks.
    ///
    /// Of text, the first nine tenths, rounded down to two digits, are for training. Of one CIFAR
    /// file, the first nine tenths are. A folder has its own test files.
    pub fn read(path: &Path, architecture: Architecture) -> Result<Self> {
        ensure!(path.exists(), "{} does not exist", path.display());
        if architecture == Architecture::Transformer {
            ensure!(!holds_images(path), "the transformer needs a text file, not {}", path.display());
            return Self::text(path);
        }
        ensure!(
            holds_images(path),
            "{} is neither a folder of IDX or CIFAR files nor a .bin file",
            path.display()
        );
        let mut train = Images::read(path, Split::Train)?;
        let test = if path.is_dir() {
            Images::read(path, Split::Test)?
        } else {
            let kept = train.labels.len() * 9 / 10;
            let pixels = train.pixels.split_off(kept * train.shape.iter().product::<usize>());
            Images { pixels, labels: train.labels.split_off(kept), shape: train.shape }
        };
        ensure!(!train.labels.is_empty(), "{} has too few images", path.display());
        ensure!(
            train.shape == test.shape,
            "the training and test images of {} differ in size",
            path.display()
        );

        let total = |power| train.pixels.iter().map(|&pixel| u64::from(pixel).pow(power)).sum::<u64>() as f64;
        let mean = total(1) / train.pixels.len() as f64;
        let deviation = (total(2) / train.pixels.len() as f64 - mean * mean).max(1.0).sqrt();
        let classes = train.labels.iter().chain(&test.labels).max().map_or(0, |&top| usize::from(top) + 1);
        let samples = |images: Images| Samples {
            inputs: images
                .pixels
                .iter()
                .map(|&pixel| ((f64::from(pixel) - mean) / deviation) as f32)
                .collect(),
            labels: images.labels.into_iter().map(i32::from).collect(),
            shape: images.shape,
        };
        Ok(Self { train: samples(train), test: samples(test), classes })
    }

    fn text(path: &Path) -> Result<Self> {
        let text = std::fs::read_to_string(path)
            .with_context(|| format!("cannot read {} as UTF-8 text", path.display()))?;
        let text: Vec<char> = text.trim_start_matches('\u{feff}').replace("\r\n", "\n").chars().collect();
        ensure!(text.len() >= 20 * CONTEXT, "{} has under {} characters", path.display(), 20 * CONTEXT);
        let mut alphabet = text.clone();
        alphabet.sort_unstable();
        alphabet.dedup();
        let samples = |text: &[char]| {
            let codes: Vec<i32> =
                text.iter().map(|c| alphabet.partition_point(|other| other < c) as i32).collect();
            let length = (codes.len() - 1) / CONTEXT * CONTEXT;
            let inputs = codes[..length].iter().map(|&code| code as f32).collect();
            Samples { inputs, labels: codes[1..=length].to_vec(), shape: [1, 1, CONTEXT] }
        };
        let share = text.len() * 9 / 10;
        let (train, test) = text.split_at(share - share % 10usize.pow(share.ilog10() - 1));
        Ok(Self { train: samples(train), test: samples(test), classes: alphabet.len() })
    }
}

impl Samples {
    /// How many there are.
    pub fn count(&self) -> usize {
        self.inputs.len() / self.shape.iter().product::<usize>()
    }

    /// All inputs, and all labels, sample after sample.
    pub(crate) fn into_values(self) -> (Vec<f32>, Vec<i32>) {
        (self.inputs, self.labels)
    }
}

/// Samples in shuffled batches of one size. A last, short batch is left out.
pub struct Loader<'a> {
    /// The samples.
    pub samples: &'a Samples,
    /// Samples in a batch.
    pub batch_size: usize,
    /// The side that images are stretched to, if any.
    pub resolution: Option<usize>,
    /// Where the batches go.
    pub device: Device,
}

impl Loader<'_> {
    /// The batch of the samples at `indices`.
    pub fn batch(&self, indices: &[usize]) -> Batch {
        let Samples { inputs, labels, shape: [channels, height, width] } = self.samples;
        fn gather<T: Copy>(values: &[T], each: usize, indices: &[usize]) -> Vec<T> {
            indices.iter().map(|index| &values[index * each..][..each]).collect::<Vec<_>>().concat()
        }
        let shape = [indices.len(), *channels, *height, *width];
        let mut inputs = Tensor::from_data(
            TensorData::new(gather(inputs, channels * height * width, indices), shape),
            &self.device,
        );
        if let Some(side) = self.resolution {
            let nearest = |from: usize| {
                let picks: Vec<i32> = (0..side).map(|to| (to * from / side) as i32).collect();
                Tensor::<1, Int>::from_data(&picks[..], &self.device)
            };
            inputs = inputs.select(2, nearest(*height)).select(3, nearest(*width));
        }
        let labels = gather(labels, labels.len() / self.samples.count(), indices);
        Batch { inputs, labels: Tensor::from_data(&labels[..], &self.device) }
    }
}

impl Batches for Loader<'_> {
    type Batch = Batch;

    fn samples(&self) -> usize {
        self.samples.count() / self.batch_size * self.batch_size
    }

    fn pass(&self, seed: Seed) -> Pass<'_, Batch> {
        let (order, size) = (seed.choose(self.samples.count(), self.samples.count()), self.batch_size);
        Box::new(
            (0..order.len() / size).map(move |batch| Ok((self.batch(&order[batch * size..][..size]), size))),
        )
    }
}

pub(super) fn cross_entropy(logits: Tensor<2>, batch: &Batch) -> Tensor<1> {
    -log_softmax(logits, 1).gather(1, batch.labels.clone().reshape([-1, 1])).mean()
}
