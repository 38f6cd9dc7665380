//! The file that keeps a comparison's finished runs.

use std::fs::{self, File, TryLockError};
use std::io::{self, ErrorKind};
use std::path::{Path, PathBuf};

use nys_core::internal::files::{Destination, remove_leftovers};
use nys_core::{Error, Result};
use serde::{Deserialize, Serialize};
use serde_json::Value;

use super::contender::OptimizerSettings;
use super::run::Run;
use crate::burnpack::{check_format, unusable};

/// The format that this release writes. Format 1 is the same, but has no curves.
const FORMAT: u32 = 2;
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
    _lock: Lock,
}

/// Keeps other comparisons from a store. The store itself is replaced after each run, so this locks a file beside it.
struct Lock {
    path: PathBuf,
    _file: File,
}

impl Lock {
    /// Locks the store at `path`, and removes the temporary files that a killed process left of it.
    fn take(store: &Path) -> io::Result<Self> {
        let path = store.with_added_extension("lock");
        let file = File::options().create(true).append(true).open(&path)?;
        file.try_lock().map_err(|error| match error {
            TryLockError::WouldBlock => {
                io::Error::other("another comparison is using it: give each its own file")
            }
            TryLockError::Error(error) => error,
        })?;
        remove_leftovers(store);
        Ok(Self { path, _file: file })
    }
}

impl Drop for Lock {
    fn drop(&mut self) {
        // If it stays, it does no harm.
        fs::remove_file(&self.path).ok();
    }
}

impl Store {
    /// Reads the file if there is one, and makes sure that it can be written.
    pub fn open(path: &Path) -> Result<Self> {
        let destination = Destination::of(path).map_err(|cause| unwritten(path, cause))?;
        let Destination::File(file) = &destination else {
            return Err(unwritten(path, "it is not a plain file"));
        };
        let lock = Lock::take(file).map_err(|cause| unwritten(path, cause))?;
        let named = |cause: &dyn std::fmt::Display| unusable(format!("{}: {cause}", path.display()));
        let runs = match fs::read(path) {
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
        Ok(Self { path: path.into(), runs, _lock: lock })
    }

    /// The stored run that `is_wanted`, and had these `settings`.
    pub fn find(&self, settings: &OptimizerSettings, is_wanted: impl Fn(&Run) -> bool) -> Option<&Run> {
        let found =
            self.runs.iter().find(|stored| is_wanted(&stored.run) && settings.equal(&stored.settings));
        found.map(|stored| &stored.run)
    }

    /// Adds a run, and replaces the file whole.
    pub fn add(&mut self, settings: &OptimizerSettings, run: &Run) -> Result<()> {
        self.runs.push(StoredRun { settings: settings.to_json(), run: run.clone() });
        let file = serde_json::json!({ FORMAT_KEY: FORMAT, "runs": self.runs });
        let write = |to: Destination| to.write(|out| Ok(serde_json::to_writer_pretty(out, &file)?));
        Destination::of(&self.path).and_then(write).map_err(|cause| unwritten(&self.path, cause))
    }
}

fn unwritten(path: &Path, cause: impl std::fmt::Display) -> Error {
    Error::Comparison(format!("cannot store runs in {}: {cause}", path.display()))
}
