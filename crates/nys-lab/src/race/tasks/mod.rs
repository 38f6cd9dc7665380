//! The race's tasks.

mod dictionary;
mod graph;
mod images;
mod made_up;
#[cfg(feature = "pretrained")]
mod published;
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
pub enum TaskName {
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
    /// An LSTM on characters
    Lstm,
    /// An autoencoder of MNIST
    Autoencoder,
    /// Fine-tuning all weights, from MNIST to Fashion-MNIST
    FineTune,
    /// Classifying Adult, in batches of 1,024
    Adult,
    /// Word vectors of WikiText-2: two tables and nothing else
    SkipGram,
    /// Two graph convolutions on all of Cora in each step
    Graph,
    /// A variational autoencoder of Fashion-MNIST
    Variational,
    /// Forecasting a made-up series, by dilated convolutions and a linear skip
    Forecast,
    /// Q-learning on a made-up grid
    QLearning,
    /// Fitting a smooth, made-up function, on all its points in each step
    Field,
    /// Fine-tuning all of the published MiniLM on TREC
    Minilm,
    /// The network of Burn's guide, on 4,096 small digits
    Guide,
    /// Four made-up classes, three of them rare
    RareLabels,
    /// A transformer of width 128 on --dictionary, at 1,024 tokens a step
    #[value(name = "gpt-128")]
    Gpt128,
    /// The same at width 512
    #[value(name = "gpt-512")]
    Gpt512,
    /// A mixture of eight experts on MNIST (set aside)
    Experts,
    /// Policy gradients on made-up rewards (set aside)
    Policy,
    /// A diffusion model of Fashion-MNIST (set aside)
    Denoiser,
    /// A vision transformer on Fashion-MNIST (set aside)
    Patches,
    /// A GRU that classifies TREC's questions (set aside)
    Questions,
    /// Classifying splice junctions in DNA (set aside)
    Dna,
    /// A small ResNet on CIFAR-10, from scratch (set aside)
    Cifar,
    /// Two attention layers of width 256 on WikiText-2's characters (set aside)
    Wide,
    /// The next character of --text, in batches of 1,024 (set aside)
    Letters,
    /// LoRA on the published MiniLM, on TREC (set aside)
    MinilmLora,
    /// Fine-tuning the published ResNet-18 on CIFAR-10 (set aside)
    Resnet,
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
    pub dictionary: Option<PathBuf>,
    /// A folder of published models, in place of Hugging Face.
    #[cfg_attr(not(feature = "pretrained"), expect(dead_code, reason = "no task of this build reads it"))]
    pub weights: Option<PathBuf>,
}

impl Sources {
    fn images(&self) -> Result<&Path> {
        self.images.as_deref().context("it needs --images")
    }

    fn text(&self) -> Result<PathBuf> {
        let usual = self.data.as_ref().map(|data| data.join("shakespeare.txt"));
        self.text.clone().or(usual).context("it needs --text")
    }

    fn dictionary(&self) -> Result<&Path> {
        self.dictionary.as_deref().context("it needs --dictionary")
    }

    fn file(&self, name: &str) -> Result<PathBuf> {
        Ok(self.data.as_ref().context("it needs --data")?.join(name))
    }
}

impl TaskName {
    /// Whether the task is kept from every choice of NysKron's defaults, so that it can test them.
    pub fn is_set_aside(self) -> bool {
        use TaskName::*;
        matches!(
            self,
            Experts
                | Policy
                | Denoiser
                | Patches
                | Questions
                | Dna
                | Cifar
                | Wide
                | Letters
                | MinilmLora
                | Resnet
        )
    }

    /// Whether it starts from published weights, and so needs the feature `pretrained`.
    pub fn is_pretrained(self) -> bool {
        matches!(self, Self::Minilm | Self::MinilmLora | Self::Resnet)
    }

    /// Whether it is a language model on fresh text. There every optimizer's weight decay is tuned too.
    pub fn is_on_dictionary(self) -> bool {
        matches!(self, Self::Gpt128 | Self::Gpt512)
    }

    pub fn plan(self) -> Plan {
        let (steps, batch_size, first_rate) = match self {
            Self::Mlp | Self::Mnist => (2808, 128, 0.002),
            Self::Cnn => (1404, 128, 0.008),
            Self::Transformer => (1200, 16, 0.004),
            Self::News => (600, 32, 0.016),
            Self::Words => (600, 128, 0.016),
            Self::Housing => (3000, 64, 0.008),
            Self::Lora => (1500, 64, 0.016),
            Self::FullBatch => (400, usize::MAX, 0.016),
            Self::Lstm => (300, 16, 0.064),
            Self::Autoencoder => (600, 256, 0.008),
            Self::FineTune => (1500, 16, 0.002),
            Self::Adult => (400, 1024, 0.002),
            Self::SkipGram => (800, 512, 0.032),
            Self::Graph => (100, usize::MAX, 0.064),
            Self::Variational => (800, 64, 0.016),
            Self::Forecast => (500, 16, 0.008),
            Self::QLearning => (1000, 32, 0.004),
            Self::Field => (400, usize::MAX, 0.032),
            Self::Minilm => (100, 16, 0.000_25),
            Self::Guide => (640, 64, 0.004),
            Self::RareLabels => (4000, 16, 0.004),
            Self::Gpt128 => (500, 16, 0.004),
            Self::Gpt512 => (500, 16, 0.001),
            Self::Experts => (1000, 64, 0.016),
            Self::Policy => (1000, 64, 0.004),
            Self::Denoiser => (800, 64, 0.008),
            Self::Patches => (500, 32, 0.008),
            Self::Questions => (300, 32, 0.008),
            Self::Dna => (300, 32, 0.004),
            Self::Cifar => (300, 32, 0.008),
            Self::Wide => (300, 16, 0.002),
            Self::Letters => (400, 1024, 0.016),
            Self::MinilmLora => (100, 16, 0.008),
            Self::Resnet => (100, 32, 0.008),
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
            Self::Adult => tables::classification(&sources.file("a9a")?, &sources.file("a9a.t")?, &[128, 64]),
            Self::SkipGram => text::skip_gram(&sources.file("wikitext-2")?),
            Self::Graph => graph::cora(&sources.file("cora")?, device),
            Self::Variational => images::variational(sources.images()?),
            Self::Forecast => made_up::forecast(),
            Self::QLearning => made_up::q_learning(),
            Self::Field => made_up::field(),
            Self::Guide => images::guide(&sources.file("mnist")?),
            Self::RareLabels => made_up::rare_labels(),
            Self::Gpt128 => dictionary::transformer(sources.dictionary()?, 128),
            Self::Gpt512 => dictionary::transformer(sources.dictionary()?, 512),
            Self::Experts => images::experts(&sources.file("mnist")?),
            Self::Policy => made_up::policy(),
            Self::Denoiser => images::denoiser(sources.images()?),
            Self::Patches => images::patches(sources.images()?),
            Self::Questions => text::questions(&sources.file("trec")?),
            Self::Dna => {
                tables::classification(&sources.file("dna.scale")?, &sources.file("dna.scale.t")?, &[64, 32])
            }
            Self::Cifar => images::reference(&sources.file("cifar10")?, Architecture::Resnet),
            Self::Wide => text::wide_transformer(&sources.file("wikitext-2")?),
            Self::Letters => text::next_character(&sources.text()?),
            #[cfg(feature = "pretrained")]
            Self::Minilm => published::minilm(&sources.file("trec")?, sources.weights.as_deref(), None),
            #[cfg(feature = "pretrained")]
            Self::MinilmLora => {
                published::minilm(&sources.file("trec")?, sources.weights.as_deref(), Some(8))
            }
            #[cfg(feature = "pretrained")]
            Self::Resnet => published::resnet(&sources.file("cifar10")?, sources.weights.as_deref()),
            #[cfg(not(feature = "pretrained"))]
            Self::Minilm | Self::MinilmLora | Self::Resnet => {
                anyhow::bail!("this build has no published models: build it with `--features pretrained`")
            }
        };
        load().with_context(|| format!("cannot load the task {}", name(&self)))
    }
}
