//! A folder of results, which also remembers finished runs so that an interrupted study resumes.

use std::path::{Path, PathBuf};

use anyhow::{Context, Result};
use serde::Serialize;
use serde::de::DeserializeOwned;

use crate::output::{say, write_file};
use crate::paths::check_outputs;
use crate::plot::{Panel, render};

/// Where a study writes.
#[derive(Debug)]
pub struct Results {
    folder: PathBuf,
}

impl Results {
    /// Opens `folder`, making it if need be.
    pub fn open(folder: &Path) -> Result<Self> {
        std::fs::create_dir_all(folder.join("runs"))
            .with_context(|| format!("cannot create {}", folder.display()))?;
        Ok(Self { folder: folder.into() })
    }

    /// Fails if the folder cannot be written, or if a table or a plot in it is one of the `inputs`.
    pub(crate) fn check(&self, inputs: &[&Option<PathBuf>]) -> Result<()> {
        let entries = std::fs::read_dir(&self.folder)
            .with_context(|| format!("cannot list {}", self.folder.display()))?;
        let mut outputs: Vec<PathBuf> = entries.filter_map(|entry| Some(entry.ok()?.path())).collect();
        outputs.retain(|path| path.extension().is_some_and(|kind| kind == "csv" || kind == "svg"));
        outputs.extend(["new", "runs/new"].map(|name| self.folder.join(name)));
        let inputs: Vec<&Path> = inputs.iter().filter_map(|input| input.as_deref()).collect();
        check_outputs(&inputs, &outputs.iter().map(PathBuf::as_path).collect::<Vec<_>>())
    }

    /// The result of `run`, which is called only if nothing is stored for this `key`. The key must
    /// spell out everything that the result depends on.
    pub fn remember<T: Serialize + DeserializeOwned>(
        &self,
        key: &str,
        run: impl FnOnce() -> Result<T>,
    ) -> Result<T> {
        let hash = key.bytes().fold(nys_core::Seed::new(0), |hash, byte| hash.child(byte.into())).value();
        let path = self.folder.join(format!("runs/{hash:016x}.json"));
        let stored =
            std::fs::read(&path).ok().and_then(|bytes| serde_json::from_slice::<(String, T)>(&bytes).ok());
        if let Some((_, result)) = stored.filter(|(stored, _)| stored == key) {
            return Ok(result);
        }
        let result = run()?;
        write_file(&path, |out| Ok(serde_json::to_writer(out, &(key, &result))?))?;
        Ok(result)
    }

    /// Writes `name.csv`.
    pub fn table<R: Serialize>(&self, name: &str, rows: &[R]) -> Result<()> {
        let mut table = csv::Writer::from_writer(Vec::new());
        rows.iter().try_for_each(|row| table.serialize(row))?;
        self.write(&format!("{name}.csv"), &table.into_inner()?)
    }

    /// Writes `name.svg`, with `columns` panels in a row.
    pub fn figure(&self, name: &str, panels: &[Panel], columns: usize) -> Result<()> {
        self.write(&format!("{name}.svg"), render(panels, columns)?.as_bytes())
    }

    pub(crate) fn write(&self, name: &str, contents: &[u8]) -> Result<()> {
        let path = self.folder.join(name);
        write_file(&path, |out| out.write_all(contents))?;
        say!("wrote {}", path.display());
        Ok(())
    }
}
