//! The folder that a long run writes to, and resumes from.
//!
//! `progress.json` names the step of the checkpoint, and is replaced only after that step's files are whole. So a
//! kill at any moment leaves a checkpoint that holds together.

use std::collections::BTreeSet;
use std::fs::File;
use std::io::ErrorKind;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};
use burn::module::Module;
use serde::{Deserialize, Serialize};
use serde_json::Value;

use super::stepper::Stepper;
use crate::networks::Network;
use crate::output::write_file;

/// The version of `progress.json`.
const FORMAT: u32 = 1;
const PROGRESS: &str = "progress.json";
const MODEL: &str = "model.bpk";
const CLASSES: &str = "classes.txt";

/// How far a run has come.
#[derive(Default, Serialize, Deserialize)]
pub(super) struct Progress {
    format: u32,
    /// All that decides the run.
    settings: serde_json::Map<String, Value>,
    pub steps: usize,
    /// The losses of this epoch's steps so far, added up, and their number.
    pub loss_sum: f64,
    pub loss_count: usize,
    /// The time of all steps, and the part of it in which they waited for pictures.
    pub train_seconds: f64,
    pub loading_seconds: f64,
    pub epochs: Vec<Epoch>,
    pub skipped_files: BTreeSet<String>,
}

/// How an epoch ended.
#[derive(Clone, Copy, Serialize, Deserialize)]
pub(super) struct Epoch {
    /// The mean over its steps.
    pub train_loss: f64,
    /// `None` if it is not finite.
    pub test_loss: Option<f64>,
    pub top_1: f64,
    pub top_5: f64,
}

/// A run's folder, which no other run can use meanwhile.
pub(super) struct RunFolder {
    path: PathBuf,
    _lock: File,
}

impl RunFolder {
    /// Opens or makes the folder, and reads its progress. That must be of a run with these `settings`.
    pub fn open(path: &Path, settings: serde_json::Map<String, Value>) -> Result<(Self, Progress)> {
        let shown = path.display();
        let lock = std::fs::create_dir_all(path).and_then(|()| File::create(path.join(".nys-lab.lock")));
        let lock = lock.with_context(|| format!("cannot write to {shown}"))?;
        // Some network file systems have no locks, and are used without.
        let is_taken = matches!(lock.try_lock(), Err(std::fs::TryLockError::WouldBlock));
        ensure!(!is_taken, "another run is using {shown}: give this one its own --out");
        let folder = Self { path: path.into(), _lock: lock };

        let file = path.join(PROGRESS);
        let unreadable = || format!("cannot read {}", file.display());
        let progress: Progress = match std::fs::read(&file) {
            Err(error) if error.kind() == ErrorKind::NotFound => {
                for name in [MODEL, CLASSES] {
                    ensure!(!path.join(name).exists(), "{shown} already holds a {name}: give another --out");
                }
                return Ok((folder, Progress { format: FORMAT, settings, ..Progress::default() }));
            }
            bytes => serde_json::from_slice(&bytes.with_context(unreadable)?).with_context(unreadable)?,
        };
        ensure!(progress.format == FORMAT, "{} is from a newer nys-lab", file.display());
        for (name, value) in &settings {
            let stored = progress.settings.get(name).unwrap_or(&Value::Null);
            ensure!(
                stored == value,
                "{shown} holds another run, whose {name} is {stored} and not {value}: give another --out, or delete it"
            );
        }
        Ok((folder, progress))
    }

    /// The files of the network and of the optimizer after `steps`.
    fn files(&self, steps: usize) -> [PathBuf; 2] {
        ["model", "optimizer"].map(|part| self.path.join(format!("checkpoint-{steps}-{part}.bpk")))
    }

    /// `network` and `stepper` as they were after `steps`.
    pub fn load(&self, steps: usize, network: Network, stepper: Stepper) -> Result<(Network, Stepper)> {
        let [model, optimizer] = self.files(steps);
        let network =
            network.try_load_file(&model).with_context(|| format!("cannot read {}", model.display()))?;
        Ok((
            network,
            stepper.load(&optimizer).with_context(|| format!("cannot read {}", optimizer.display()))?,
        ))
    }

    /// Writes a checkpoint, and then deletes the one that was made after `previous` steps.
    pub fn save(
        &self,
        progress: &Progress,
        previous: usize,
        network: &Network,
        stepper: &Stepper,
    ) -> Result<()> {
        let [model, optimizer] = self.files(progress.steps);
        save_network(network, &model)?;
        stepper.save(&optimizer).with_context(|| format!("cannot write {}", optimizer.display()))?;
        write_file(&self.path.join(PROGRESS), |out| Ok(serde_json::to_writer_pretty(out, progress)?))?;
        for old in self.files(previous).iter().filter(|old| old.exists()) {
            std::fs::remove_file(old).with_context(|| format!("cannot delete {}", old.display()))?;
        }
        Ok(())
    }

    /// Writes the trained network, and the names of its outputs. Returns the network's path.
    pub fn finish(&self, network: &Network, classes: &[String]) -> Result<PathBuf> {
        write_file(&self.path.join(CLASSES), |out| {
            classes.iter().try_for_each(|name| writeln!(out, "{name}"))
        })?;
        let path = self.path.join(MODEL);
        save_network(network, &path)?;
        Ok(path)
    }
}

/// `valid` brings in BatchNorm's newest statistics, which a clone would leave out.
fn save_network(network: &Network, path: &Path) -> Result<()> {
    network.valid().save_file(path).with_context(|| format!("cannot write {}", path.display()))
}
