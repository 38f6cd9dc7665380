//! What can go wrong with a published model.

use std::path::PathBuf;

/// A result with this crate's [`Error`].
pub type Result<T> = std::result::Result<T, Error>;

/// Why a model could not be loaded or used.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// The text names no folder or file, and is not of the form `owner/name`.
    #[error("`{0}` is not a folder, a file or a Hugging Face name of the form owner/name")]
    UnknownSource(String),
    /// A folder lacks one of the model's files.
    #[error("{} does not exist", .0.display())]
    MissingFile(PathBuf),
    /// Hugging Face did not give a file.
    #[error("cannot fetch {file} of {model}: {cause}. A folder that holds the file works too")]
    Download {
        /// The model's name.
        model: String,
        /// The file's name.
        file: String,
        /// What the client said.
        cause: String,
    },
    /// A file is damaged, or is another model's.
    #[error("cannot use {}: {cause}", path.display())]
    UnusableFile {
        /// The file.
        path: PathBuf,
        /// What is wrong with it.
        cause: String,
    },
    /// A text could not be cut into tokens.
    #[error("cannot tokenize: {0}")]
    Tokenize(String),
}

impl Error {
    pub(crate) fn unusable(path: impl Into<PathBuf>, cause: impl ToString) -> Self {
        Self::UnusableFile { path: path.into(), cause: cause.to_string() }
    }
}
