//! Finding a model's files.

use std::path::{Path, PathBuf};

use hf_hub::HFClientSync;

use crate::error::{Error, Result};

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
    pub fn file(&self, file: &str) -> Result<PathBuf> {
        let existing = |path: PathBuf| if path.is_file() { Ok(path) } else { Err(Error::MissingFile(path)) };
        match self {
            Self::Folder(folder) => existing(folder.join(file)),
            Self::Weights(path) if file == WEIGHTS => existing(path.clone()),
            Self::Weights(path) => existing(path.with_file_name(file)),
            Self::Hub { owner, name } => fetch(owner, name, file).map_err(|cause| Error::Download {
                model: format!("{owner}/{name}"),
                file: file.into(),
                cause: cause.to_string(),
            }),
        }
    }
}

fn fetch(owner: &str, name: &str, file: &str) -> hf_hub::HFResult<PathBuf> {
    let model = HFClientSync::new()?.model(owner, name);
    let get = |cached_only| model.download_file().filename(file).local_files_only(cached_only).send();
    get(true).or_else(|_| get(false))
}
