//! `nys-lab paper`: the paper's experiments.

mod approximation;
pub mod baselines;
mod convex;
mod networks;

use std::path::PathBuf;

use anyhow::{Context, Result};
use burn::tensor::Device;
use clap::ValueEnum;

use crate::backend::Backend;
use crate::results::Results;

#[derive(Debug, Clone, Copy, PartialEq, Eq, ValueEnum)]
enum Study {
    /// Logistic regression and the l2-SVM, beside nine baselines
    Convex,
    /// The sketch's rank and error against the effective dimension, on w8a
    Approximation,
    /// ResNet, EfficientNet and the mlp
    Networks,
}

/// The options of `nys-lab paper`.
#[derive(Debug, clap::Args)]
pub struct Args {
    /// The studies to run [default: all]
    #[arg(value_enum)]
    studies: Vec<Study>,
    /// The folder of a9a, w8a, mnist, cifar10 and real-sim.3k
    #[arg(long, env = "NYS_DATA")]
    data: Option<PathBuf>,
    /// The folder of Fashion-MNIST or CIFAR-10, for the networks [default: cifar10 in --data]
    #[arg(long)]
    images: Option<PathBuf>,
    /// A few small runs of each study, in under five minutes
    #[arg(long)]
    quick: bool,
    /// The convex study's data sets [default: the paper's five]
    #[arg(long, value_delimiter = ',')]
    sets: Vec<String>,
    /// Run the convex study on this file or folder instead, such as the whole real-sim or CIFAR-10
    #[arg(long, conflicts_with = "sets")]
    train: Option<PathBuf>,
    /// Its test data [default: every fifth row, held out]
    #[arg(long, requires = "train")]
    test: Option<PathBuf>,
    /// Its positive labels
    #[arg(long, value_delimiter = ',', requires = "train")]
    positive: Option<Vec<f64>>,
    /// Epochs of the convex study [default: 15]
    #[arg(long)]
    epochs: Option<usize>,
    /// Epochs that every setting gets, before each method's best two get them all [default: all]
    #[arg(long)]
    screen_epochs: Option<usize>,

    /// Where results go; finished runs found there are not repeated
    #[arg(long, default_value = "results/paper")]
    out: PathBuf,
    #[arg(long, value_enum)]
    backend: Option<Backend>,
}

impl Args {
    fn data(&self) -> Result<&PathBuf> {
        self.data.as_ref().context("give the data folder, with --data or NYS_DATA")
    }
}

/// Runs the command.
pub fn run(args: &Args) -> Result<()> {
    let (results, device): (_, Device) =
        (Results::open(&args.out)?, args.backend.unwrap_or_default().device()?);
    let all = if args.train.is_some() { &[Study::Convex] } else { Study::value_variants() };
    for study in if args.studies.is_empty() { all } else { &args.studies } {
        match study {
            Study::Convex => convex::run(args, &device, &results)?,
            Study::Approximation => approximation::run(args, &device, &results)?,
            Study::Networks => networks::run(args, &device, &results)?,
        }
    }
    Ok(())
}
