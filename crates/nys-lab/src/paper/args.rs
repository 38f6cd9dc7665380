//! The options of `nys-lab paper`.

use std::path::PathBuf;

use anyhow::{Context, Result};
use clap::ValueEnum;

use crate::backend::Backend;

#[derive(Debug, Clone, Copy, PartialEq, Eq, ValueEnum)]
pub(super) enum Study {
    /// Logistic regression and the l2-SVM, beside nine baselines
    Convex,
    /// The sketch's rank and error against the effective dimension, on w8a
    Approximation,
    /// ResNet, EfficientNet and the mlp
    Networks,
    /// Nys-SGD with its defaults against SGD at its best rate, on the mlp, the cnn and ResNet
    SelfTuning,
}

/// The options of `nys-lab paper`.
#[derive(Debug, clap::Args)]
pub struct Args {
    /// The studies to run [default: all]
    #[arg(value_enum)]
    pub(super) studies: Vec<Study>,
    /// The folder of a9a, w8a, mnist, cifar10 and real-sim.3k
    #[arg(long, env = "NYS_DATA")]
    pub(super) data: Option<PathBuf>,
    /// The folder of Fashion-MNIST or CIFAR-10, for the networks [default: cifar10 in --data]
    #[arg(long)]
    pub(super) images: Option<PathBuf>,
    /// A few small runs of each study, in under five minutes
    #[arg(long)]
    pub(super) quick: bool,
    /// The convex study's data sets [default: the paper's five]
    #[arg(long, value_delimiter = ',')]
    pub(super) sets: Vec<String>,
    /// Run the convex study on this file or folder instead, such as the whole real-sim or CIFAR-10
    #[arg(long, conflicts_with = "sets")]
    pub(super) train: Option<PathBuf>,
    /// Its test data [default: every fifth row, held out]
    #[arg(long, requires = "train")]
    pub(super) test: Option<PathBuf>,
    /// Its positive labels
    #[arg(long, value_delimiter = ',', requires = "train")]
    pub(super) positive: Option<Vec<f64>>,
    /// Epochs of the convex study [default: 15]
    #[arg(long)]
    pub(super) epochs: Option<usize>,
    /// Epochs that every setting gets, before each method's best two get them all [default: all]
    #[arg(long)]
    pub(super) screen_epochs: Option<usize>,

    /// Where results go; finished runs found there are not repeated
    #[arg(long, default_value = "results/paper")]
    pub(super) out: PathBuf,
    #[arg(long, value_enum)]
    pub(super) backend: Option<Backend>,
}

impl Args {
    pub(super) fn images(&self) -> Result<PathBuf> {
        self.images.clone().map_or_else(|| self.data().map(|data| data.join("cifar10")), Ok)
    }

    pub(super) fn data(&self) -> Result<&PathBuf> {
        self.data.as_ref().context("give the data folder, with --data or NYS_DATA")
    }
}
