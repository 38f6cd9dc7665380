//! Finding a model's files.

use std::path::{Path, PathBuf};

use serde_json::Value;

use crate::error::{Error, Result};
use crate::hub::fetch;

/// The name that Hugging Face gives a model's weights.
pub(crate) const WEIGHTS: &str = "model.safetensors";

/// Where a model's files are.
#[derive(Debug, Clone, PartialEq, Eq)]
pub enum Source {
    /// A folder with the files as Hugging Face names them.
    Folder(PathBuf),
    /// A safetensors file of any name. The model's other files are beside it.
    Weights(PathBuf),
    /// A model on Hugging Face. Its files are kept in the usual cache, under `HF_HOME`.
    Hub {
        /// The part of its name before the slash.
        owner: String,
        /// The part after the slash.
        name: String,
    },
}

impl Source {
    /// The folder or file `text` if there is one, and otherwise the model of that name.
    pub fn new(text: &str) -> Result<Self> {
        if Path::new(text).is_dir() {
            return Ok(Self::Folder(text.into()));
        }
        if Path::new(text).is_file() {
            return Ok(Self::Weights(text.into()));
        }
        let is_name = |part: &str| {
            part.starts_with(|first: char| first.is_ascii_alphanumeric())
                && part.chars().all(|letter| letter.is_ascii_alphanumeric() || "-_.".contains(letter))
        };
        match text.split_once('/') {
            Some((owner, name)) if is_name(owner) && is_name(name) => {
                Ok(Self::Hub { owner: owner.into(), name: name.into() })
            }
            _ => Err(Error::UnknownSource(text.into())),
        }
    }

    /// The path of one of the model's files. It is downloaded unless the cache has it.
    ///
    /// With `HF_HUB_OFFLINE=1`, nothing is downloaded. A download fails once nothing has come for the seconds in
    /// `HF_HUB_DOWNLOAD_TIMEOUT`, or for 30.
    pub fn file(&self, file: &str) -> Result<PathBuf> {
        self.file_with(file, &mut |_, _| ())
    }

    /// Downloads the weights if need be, and tells `progress` the bytes so far and in all.
    pub fn fetch_weights(&self, mut progress: impl FnMut(u64, u64)) -> Result<PathBuf> {
        self.file_with(WEIGHTS, &mut progress)
    }

    /// The model's `config.json`, or null for local weights that have none.
    pub fn config(&self) -> Result<Value> {
        let path = match self.file("config.json") {
            Err(Error::MissingFile(_)) => return Ok(Value::Null),
            path => path?,
        };
        let bytes = std::fs::read(&path).map_err(|cause| Error::unusable(&path, cause))?;
        serde_json::from_slice(&bytes).map_err(|cause| Error::unusable(&path, cause))
    }

    fn file_with(&self, file: &str, progress: &mut dyn FnMut(u64, u64)) -> Result<PathBuf> {
        let existing = |path: PathBuf| if path.is_file() { Ok(path) } else { Err(Error::MissingFile(path)) };
        match self {
            Self::Folder(folder) => existing(folder.join(file)),
            Self::Weights(path) if file == WEIGHTS => existing(path.clone()),
            Self::Weights(path) => existing(path.with_file_name(file)),
            Self::Hub { owner, name } => fetch(owner, name, file, progress).map_err(|cause| {
                Error::Download { model: format!("{owner}/{name}"), file: file.into(), cause }
            }),
        }
    }
}
