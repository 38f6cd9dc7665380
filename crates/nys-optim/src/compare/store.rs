//! The file that keeps a comparison's finished runs.

use std::io::ErrorKind;
use std::path::{Path, PathBuf};

use nys_core::internal::files::Destination;
use nys_core::{Error, Result};
use serde::{Deserialize, Serialize};
use serde_json::Value;

use super::run::Run;
use crate::burnpack::{check_format, unusable};

/// The format that this release writes.
const FORMAT: u32 = 1;
const FORMAT_KEY: &str = "nys_compare_format";

#[derive(Serialize, Deserialize)]
struct StoredRun {
    /// The optimizer's config, if the comparison knows it. A run with another config is not the same run.
    settings: Value,
    #[serde(flatten)]
    run: Run,
}

/// The runs in a file.
pub(super) struct Store {
    path: PathBuf,
    runs: Vec<StoredRun>,
}

impl Store {
    /// Reads the file if there is one, and makes sure that it can be written.
    pub fn open(path: &Path) -> Result<Self> {
        let destination = Destination::of(path).map_err(|cause| unwritten(path, cause))?;
        if matches!(destination, Destination::Stream(_)) {
            return Err(unwritten(path, "it is not a plain file"));
        }
        let named = |cause: &dyn std::fmt::Display| unusable(format!("{}: {cause}", path.display()));
        let runs = match std::fs::read(path) {
            Err(error) if error.kind() == ErrorKind::NotFound => Vec::new(),
            Err(error) => return Err(named(&error)),
            Ok(bytes) if bytes.is_empty() => Vec::new(),
            Ok(bytes) => {
                let mut file: Value = serde_json::from_slice(&bytes).map_err(|error| named(&error))?;
                let format =
                    file[FORMAT_KEY].as_u64().ok_or_else(|| named(&"it holds no comparison's runs"))?;
                check_format(format, FORMAT)?;
                serde_json::from_value(file["runs"].take()).map_err(|error| named(&error))?
            }
        };
        destination.check().map_err(|cause| unwritten(path, cause))?;
        Ok(Self { path: path.into(), runs })
    }

    /// The stored runs that had these `settings`.
    pub fn runs_with<'a>(&'a self, settings: &Value) -> impl Iterator<Item = &'a Run> {
        self.runs.iter().filter(move |stored| stored.settings == *settings).map(|stored| &stored.run)
    }

    /// Adds a run, and replaces the file whole.
    pub fn add(&mut self, settings: &Value, run: &Run) -> Result<()> {
        self.runs.push(StoredRun { settings: settings.clone(), run: run.clone() });
        let file = serde_json::json!({ FORMAT_KEY: FORMAT, "runs": self.runs });
        let write = |to: Destination| to.write(|out| Ok(serde_json::to_writer_pretty(out, &file)?));
        Destination::of(&self.path).and_then(write).map_err(|cause| unwritten(&self.path, cause))
    }
}

fn unwritten(path: &Path, cause: impl std::fmt::Display) -> Error {
    Error::Comparison(format!("cannot store runs in {}: {cause}", path.display()))
}
