//! The folder that a run on pictures writes to, and resumes from.
//!
//! `progress.json` names the step of the checkpoint, and is replaced only after that step's files are whole. So a
//! kill at any moment leaves a checkpoint that holds together.

use std::collections::BTreeSet;
use std::fs::File;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail, ensure};
use burn::module::Module;
use burn::tensor::Device;
use clap::ValueEnum;
use serde::{Deserialize, Serialize};
use serde_json::{Map, Value};

use super::any_stepper::AnyStepper;
use crate::network::architectures::{Architecture, Network};
use crate::network::pictures::Preparation;
use crate::output::{shown, write_file};

/// The version of `progress.json`. Format 1 has no checksums and no preparation, and fewer settings.
const FORMAT: u32 = 2;
const PROGRESS: &str = "progress.json";
pub(crate) const MODEL: &str = "model.bpk";
pub(crate) const CLASSES: &str = "classes.txt";
/// What is locked where a folder itself cannot be.
const LOCK: &str = ".nys-lab.lock";
/// A setting whose name starts so describes the data.
pub(super) const HASH_OF: &str = "hash of ";

/// How far a run has come.
#[derive(Default, Serialize, Deserialize)]
pub(crate) struct Progress {
    format: u32,
    /// All that decides the run.
    settings: Map<String, Value>,
    #[serde(default)]
    pub preparation: Preparation,
    pub steps: usize,
    /// Those of the checkpoint's two files.
    checksums: Option<[u32; 2]>,
    /// That of the trained network. A run that an earlier release finished has none.
    model_checksum: Option<u32>,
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
pub(crate) struct Epoch {
    /// The mean over its steps.
    pub train_loss: f64,
    /// `None` if it is not finite.
    pub test_loss: Option<f64>,
    pub top_1: f64,
    pub top_5: f64,
}

impl Progress {
    /// That of the run in `folder`.
    pub fn read(folder: &Path) -> Result<Self> {
        let read = || {
            let stored: Value = serde_json::from_slice(&std::fs::read(folder.join(PROGRESS))?)?;
            ensure!(stored["format"].as_u64() <= Some(FORMAT.into()), "it is from a newer release");
            Ok(serde_json::from_value(stored)?)
        };
        read().with_context(|| format!("cannot read {}", shown(folder.join(PROGRESS))))
    }

    fn setting(&self, name: &str) -> &Value {
        self.settings.get(name).unwrap_or(&Value::Null)
    }

    /// The side of the square that the network sees.
    pub fn side(&self) -> Result<usize> {
        let side = self.setting("resolution").as_u64().and_then(|side| u16::try_from(side).ok());
        Ok(side.filter(|&side| side > 0).with_context(|| format!("{PROGRESS} has no resolution"))?.into())
    }

    /// Fails if `path` has the name of one of this run's networks, but is not that file.
    pub fn check_unchanged(&self, path: &Path) -> Result<()> {
        let expected = match path.file_name() {
            Some(name) if name == MODEL => self.model_checksum,
            Some(name) if *name == *checkpoint_names(self.steps)[0] => self.checksums.map(|[model, _]| model),
            _ => None,
        };
        expected.map_or(Ok(()), |expected| check_file(path, expected))
    }

    /// This run's network, from the file at `path`.
    pub fn network(&self, path: &Path, classes: usize, device: &Device) -> Result<Network> {
        let read = || {
            let [model, size] = ["model", "size"].map(|name| self.setting(name).as_str().unwrap_or_default());
            let architecture = Architecture::from_str(model, false).map_err(anyhow::Error::msg)?;
            Network::stored(architecture, size, self.side()?, classes, std::fs::read(path)?, device)
        };
        read().with_context(|| format!("cannot read {}", shown(path)))
    }
}

/// A run's folder, which no other run can use meanwhile.
pub(super) struct RunFolder {
    path: PathBuf,
    _lock: File,
}

impl RunFolder {
    /// Opens or makes the folder, and reads its progress. That must be of a run with these `settings` and
    /// `classes`. It changes no file.
    pub fn open(path: &Path, settings: Map<String, Value>, classes: &[String]) -> Result<(Self, Progress)> {
        let place = shown(path);
        let lock = std::fs::create_dir_all(path)
            .and_then(|()| File::open(path).or_else(|_| File::create(path.join(LOCK))));
        let lock = lock.with_context(|| format!("cannot write to {place}"))?;
        // Some network file systems have no locks, and are used without.
        let is_taken = matches!(lock.try_lock(), Err(std::fs::TryLockError::WouldBlock));
        ensure!(!is_taken, "another run is using {place}: give this one its own --out");
        let folder = Self { path: path.into(), _lock: lock };

        let stored = path.join(PROGRESS).exists().then(|| Progress::read(path)).transpose()?;
        let has_progress = stored.is_some();
        let Some(stored) = stored.filter(|stored| stored.steps > 0) else {
            let is_in_the_way =
                |name: &String| [MODEL, CLASSES].contains(&&name[..]) || !has_progress && is_checkpoint(name);
            if let Some(name) = folder.file_names()?.into_iter().find(is_in_the_way) {
                bail!("{place} already holds a {name}: give another --out");
            }
            return Ok((folder, Progress { format: FORMAT, settings, ..Progress::default() }));
        };

        let other_data = |what: &str| {
            format!("{place} holds a run on other data, as {what} differ: give another --out, or delete it")
        };
        if stored.format == 1
            && let Ok(names) = std::fs::read_to_string(path.join(CLASSES))
        {
            ensure!(names.lines().eq(classes), other_data("the classes' names"));
        }
        for (name, value) in
            settings.iter().filter(|(name, _)| stored.format > 1 || stored.settings.contains_key(*name))
        {
            match (stored.setting(name), name.strip_prefix(HASH_OF)) {
                (same, _) if same == value => {}
                (_, Some(what)) => bail!(other_data(what)),
                (other, None) => bail!(
                    "{place} holds another run, whose {name} is {other} and not {value}: give another --out, or delete it"
                ),
            }
        }
        for (file, expected) in folder.files(stored.steps).iter().zip(stored.checksums.into_iter().flatten())
        {
            check_file(file, expected)?;
        }
        Ok((folder, Progress { format: FORMAT, settings, ..stored }))
    }

    /// The files of the network and of the optimizer after `steps`.
    pub fn files(&self, steps: usize) -> [PathBuf; 2] {
        checkpoint_names(steps).map(|name| self.path.join(name))
    }

    /// Writes a checkpoint.
    pub fn save(&self, progress: &mut Progress, network: &Network, stepper: &AnyStepper) -> Result<()> {
        let [model, optimizer] = self.files(progress.steps);
        save_network(network, &model)?;
        stepper.save(&optimizer).with_context(|| format!("cannot write {}", shown(&optimizer)))?;
        progress.checksums = Some([checksum(&model)?, checksum(&optimizer)?]);
        self.record(progress)
    }

    /// Writes `progress`. Then it deletes every other checkpoint, and what a kill left half written.
    pub fn record(&self, progress: &Progress) -> Result<()> {
        write_file(&self.path.join(PROGRESS), |out| Ok(serde_json::to_writer_pretty(out, progress)?))?;
        let is_ours = |name: &str| [PROGRESS, MODEL, CLASSES].contains(&name) || is_checkpoint(name);
        for name in self.file_names()? {
            let path = self.path.join(&name);
            // A file is written as `<name>.<process>-<count>.tmp`, and then renamed.
            let unfinished = name.strip_suffix(".tmp").and_then(|name| name.rsplit_once('.'));
            let is_old = is_checkpoint(&name) && !self.files(progress.steps).contains(&path);
            if is_old || unfinished.is_some_and(|(name, _)| is_ours(name)) || cfg!(unix) && name == LOCK {
                std::fs::remove_file(&path).with_context(|| format!("cannot delete {}", shown(&path)))?;
            }
        }
        Ok(())
    }

    /// The names of its plain files.
    fn file_names(&self) -> Result<Vec<String>> {
        let entries = self.path.read_dir().with_context(|| format!("cannot list {}", shown(&self.path)))?;
        Ok(entries
            .flatten()
            .filter(|entry| entry.path().is_file())
            .map(|entry| shown(entry.file_name()))
            .collect())
    }

    /// Writes the trained network, and the names of its outputs. Returns the network's path.
    pub fn finish(&self, progress: &mut Progress, network: &Network, classes: &[String]) -> Result<PathBuf> {
        write_file(&self.path.join(CLASSES), |out| {
            classes.iter().try_for_each(|name| writeln!(out, "{name}"))
        })?;
        let path = self.path.join(MODEL);
        save_network(network, &path)?;
        progress.model_checksum = Some(checksum(&path)?);
        self.record(progress)?;
        Ok(path)
    }
}

fn checkpoint_names(steps: usize) -> [String; 2] {
    ["model", "optimizer"].map(|part| format!("checkpoint-{steps}-{part}.bpk"))
}

fn check_file(path: &Path, expected: u32) -> Result<()> {
    ensure!(
        checksum(path)? == expected,
        "{} is damaged, or is not the file that this run saved",
        shown(path)
    );
    Ok(())
}

fn is_checkpoint(name: &str) -> bool {
    let parts = name.strip_prefix("checkpoint-").and_then(|rest| rest.split_once('-'));
    parts.is_some_and(|(steps, rest)| {
        steps.parse::<usize>().is_ok() && ["model.bpk", "optimizer.bpk"].contains(&rest)
    })
}

fn checksum(path: &Path) -> Result<u32> {
    let mut sum = flate2::CrcWriter::new(std::io::sink());
    let read = File::open(path).and_then(|mut file| std::io::copy(&mut file, &mut sum));
    read.map(|_| sum.crc().sum()).with_context(|| format!("cannot read {}", shown(path)))
}

/// `valid` brings in BatchNorm's newest statistics, which a clone would leave out.
fn save_network(network: &Network, path: &Path) -> Result<()> {
    let bytes = network.valid().into_record().into_bytes()?;
    write_file(path, |out| out.write_all(&bytes))
}
