//! The race's tasks.

mod images;
mod tables;
mod text;

use std::path::{Path, PathBuf};

use anyhow::{Context, Result};
use burn::tensor::Device;

use super::loaded_task::LoadedTask;
use crate::networks::Architecture;
use crate::output::name;

/// A model, its data and its loss.
#[derive(Debug, Clone, Copy, PartialEq, Eq, clap::ValueEnum)]
pub enum Task {
    /// 784-256-128-10 on Fashion-MNIST
    Mlp,
    /// Two convolutions on Fashion-MNIST
    Cnn,
    /// Two attention layers on characters
    Transformer,
    /// The mlp on MNIST, where it overfits
    Mnist,
    /// A table of 20,000 words that classifies 20 Newsgroups
    News,
    /// The next word of WikiText-2, by a softmax over 4,000
    Words,
    /// Regression on California housing
    Housing,
    /// LoRA, from WikiText-2's characters to those of --text
    Lora,
    /// Regression on all of abalone in each step
    FullBatch,
    /// An LSTM on characters (set aside)
    Lstm,
    /// An autoencoder of MNIST (set aside)
    Autoencoder,
    /// Fine-tuning all weights, from MNIST to Fashion-MNIST (set aside)
    FineTune,
    /// Classifying Adult, in batches of 1,024 (set aside)
    Adult,
    /// Word vectors of WikiText-2: two tables and nothing else (set aside)
    SkipGram,
}

/// How a task is trained.
#[derive(Debug, Clone, Copy)]
pub struct Plan {
    /// The steps of AdamW's run, whose loss is the target.
    pub steps: usize,
    pub batch_size: usize,
    /// Where the search for a rate starts.
    pub first_rate: f64,
}

/// Where the data is.
#[derive(Debug, Clone)]
pub struct Sources {
    pub images: Option<PathBuf>,
    pub text: Option<PathBuf>,
    pub data: Option<PathBuf>,
}

impl Sources {
    fn images(&self) -> Result<&Path> {
        self.images.as_deref().context("it needs --images")
    }

    fn text(&self) -> Result<PathBuf> {
        let usual = self.data.as_ref().map(|data| data.join("shakespeare.txt"));
        self.text.clone().or(usual).context("it needs --text")
    }

    fn file(&self, name: &str) -> Result<PathBuf> {
        Ok(self.data.as_ref().context("it needs --data")?.join(name))
    }
}

impl Task {
    /// Whether the task is kept from every choice of NysKron's defaults, so that it can test them.
    pub fn is_set_aside(self) -> bool {
        matches!(self, Self::Lstm | Self::Autoencoder | Self::FineTune | Self::Adult | Self::SkipGram)
    }

    pub fn plan(self) -> Plan {
        let (steps, batch_size, first_rate) = match self {
            Self::Mlp | Self::Mnist => (2808, 128, 0.002),
            Self::Cnn => (1404, 128, 0.004),
            Self::Transformer => (1200, 16, 0.008),
            Self::News => (600, 32, 0.016),
            Self::Words => (600, 128, 0.008),
            Self::Housing => (3000, 64, 0.008),
            Self::Lora => (1500, 64, 0.008),
            Self::FullBatch => (400, usize::MAX, 0.016),
            Self::Lstm => (300, 16, 0.016),
            Self::Autoencoder => (600, 256, 0.004),
            Self::FineTune => (1500, 16, 0.001),
            Self::Adult => (400, 1024, 0.004),
            Self::SkipGram => (800, 512, 0.016),
        };
        Plan { steps, batch_size, first_rate }
    }

    /// Reads the data, and for fine-tuning trains the model to start from.
    pub fn load(self, sources: &Sources, device: &Device) -> Result<LoadedTask> {
        let load = || match self {
            Self::Mlp => images::reference(sources.images()?, Architecture::Mlp),
            Self::Cnn => images::reference(sources.images()?, Architecture::Cnn),
            Self::Transformer => images::reference(&sources.text()?, Architecture::Transformer),
            Self::Mnist => images::reference(&sources.file("mnist")?, Architecture::Mlp),
            Self::News => text::news(&sources.file("20news-tfidf.binary.gz")?),
            Self::Words => text::next_word(&sources.file("wikitext-2")?),
            Self::Housing => tables::housing(&sources.file("california-housing.csv")?),
            Self::Lora => text::lora(&sources.file("wikitext-2")?, &sources.text()?, device),
            Self::FullBatch => tables::abalone(&sources.file("abalone_scale")?),
            Self::Lstm => text::lstm(&sources.text()?),
            Self::Autoencoder => images::autoencoder(&sources.file("mnist")?),
            Self::FineTune => images::fine_tune(&sources.file("mnist")?, sources.images()?, device),
            Self::Adult => tables::adult(&sources.file("a9a")?, &sources.file("a9a.t")?),
            Self::SkipGram => text::skip_gram(&sources.file("wikitext-2")?),
        };
        load().with_context(|| format!("cannot load the task {}", name(&self)))
    }
}
