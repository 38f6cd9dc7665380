//! What can go wrong.

use std::path::PathBuf;

use crate::loss::LinearLoss;

/// A result whose error is [`Error`].
pub type Result<T> = std::result::Result<T, Error>;

/// Why data could not be read, or a model not fitted, saved or loaded.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// A setting is invalid, or the optimizer failed.
    #[error(transparent)]
    Optimizer(#[from] nys_core::Error),
    /// The features or the sample weights are unusable.
    #[error("unusable data: {0}")]
    Data(String),
    /// The labels do not suit the loss or the model.
    #[error("unusable labels: {0}")]
    Labels(String),
    /// Probabilities were asked of a model with this loss.
    #[error(
        "a model with the loss {0:?} has no probabilities: use its scores, or fit with logistic or softmax"
    )]
    NoProbabilities(LinearLoss),
    /// The solver that was asked for cannot fit this problem.
    #[error("unsuitable solver: {0}")]
    Solver(&'static str),
    /// A line of a data file is wrong.
    #[error("{}, line {line}: {cause}", path.display())]
    Parse {
        /// The file.
        path: PathBuf,
        /// The line, counted from 1.
        line: usize,
        /// What is wrong there.
        cause: String,
    },
    /// A cell of a CSV file is wrong.
    #[error("{}, line {line}, column {column} ({name:?}): {cause}", path.display())]
    Cell {
        /// The file.
        path: PathBuf,
        /// The line, counted from 1.
        line: usize,
        /// The column, counted from 1.
        column: usize,
        /// The column's name.
        name: String,
        /// What is wrong there.
        cause: String,
    },
    /// A file is not a model that this release can read.
    #[error("{} is not a usable model: {cause}", path.display())]
    Model {
        /// The file.
        path: PathBuf,
        /// What is wrong with it.
        cause: String,
    },
    /// A file could not be opened or written.
    #[error("{}: {cause}", path.display())]
    Io {
        /// The file.
        path: PathBuf,
        /// What the system reported.
        cause: std::io::Error,
    },
}

impl Error {
    pub(crate) fn io(path: &std::path::Path) -> impl Fn(std::io::Error) -> Self {
        |cause| Self::Io { path: path.into(), cause }
    }
}
