//! The options of `nys predict`.

use std::path::PathBuf;

use clap::ValueEnum;

use crate::backend::Backend;
use crate::options::dialect::Dialect;

#[derive(Debug, Clone, Copy, PartialEq, Eq, ValueEnum)]
pub(crate) enum Output {
    /// The predicted label, or for regression the value
    Labels,
    /// One score, or for softmax one for each class, by rising label
    Scores,
    /// One probability for each class, by rising label
    Probabilities,
}

/// The options of `nys predict`.
#[derive(Debug, clap::Args)]
pub struct Args {
    /// A model from `nys fit --save`, or the folder of a run of `nys train`
    pub(crate) model: PathBuf,
    /// A table, for a model of one. Else a LIBSVM file, with or without labels; a CIFAR .bin file; or a folder, whose
    /// test images are used. `-` is standard input. For a network: picture files, or folders of them
    #[arg(default_value = "-")]
    pub(crate) data: Vec<PathBuf>,
    /// What to print for each row
    #[arg(long, value_enum, default_value = "labels")]
    pub(crate) output: Output,
    /// For a network
    #[arg(long, value_enum)]
    pub(crate) backend: Option<Backend>,
    #[command(flatten)]
    pub(crate) dialect: Dialect,
}
