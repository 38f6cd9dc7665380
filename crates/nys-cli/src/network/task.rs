//! What a network learns from, and is judged on.

use std::path::Path;

use anyhow::{Context, Result, ensure};

use super::samples::Samples;
use crate::idx::{Images, Split, holds_images};
use crate::network::architectures::Architecture;

/// Characters in a sample of text.
const CONTEXT: usize = 64;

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
    /// The task with as many classes as the labels need.
    pub fn new(train: Samples, test: Samples) -> Self {
        let classes = train.labels.iter().chain(&test.labels).max().map_or(0, |&top| top as usize + 1);
        Self { train, test, classes }
    }

    /// Keeps the last `share` of the `samples` for the test.
    pub fn holding_out(share: f64, mut samples: Samples) -> Self {
        let test = samples.split_off(share);
        Self::new(samples, test)
    }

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
        let samples = |images: Images| Samples {
            inputs: images
                .pixels
                .iter()
                .map(|&pixel| ((f64::from(pixel) - mean) / deviation) as f32)
                .collect(),
            labels: images.labels.into_iter().map(i32::from).collect(),
            shape: images.shape,
        };
        Ok(Self::new(samples(train), samples(test)))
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
