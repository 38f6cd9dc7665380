//! Writing a file without destroying anything else.

use std::fs::{self, File};
use std::io::{self, BufWriter, ErrorKind, Write};
use std::path::{Path, PathBuf};

use burn_pack::AtomicFile;

/// Linux follows this many symbolic links in a row.
const MOST_LINKS: usize = 40;

/// Where the bytes for a path go.
#[derive(Debug)]
pub enum Destination {
    /// A plain file, which need not exist yet. It is replaced whole, or not at all. Symbolic links that lead to
    /// it stay as they are.
    File(PathBuf),
    /// A pipe or a device, which is written to and never replaced.
    Stream(PathBuf),
}

impl Destination {
    /// Fails for a folder, and for a file that may not be written.
    pub fn of(path: &Path) -> io::Result<Self> {
        match fs::metadata(path) {
            Ok(found) if found.is_dir() => return Err(ErrorKind::IsADirectory.into()),
            Ok(found) if !found.is_file() => return Ok(Self::Stream(path.into())),
            Ok(_) => drop(File::options().write(true).open(path)?),
            Err(error) if error.kind() != ErrorKind::NotFound => return Err(error),
            Err(_) if path.to_string_lossy().ends_with(std::path::is_separator) => {
                return Err(ErrorKind::IsADirectory.into());
            }
            Err(_) => {}
        }
        let mut path = path.to_path_buf();
        for _ in 0..MOST_LINKS {
            let Ok(target) = fs::read_link(&path) else { break };
            path = path.parent().map_or_else(|| target.clone(), |folder| folder.join(&target));
        }
        Ok(Self::File(path))
    }

    /// Finds out whether [`write`](Self::write) would be allowed, and changes nothing. A pipe is not opened,
    /// as its reader would take that for the end.
    pub fn check(&self) -> io::Result<()> {
        match self {
            Self::File(path) => AtomicFile::create(path).map(drop).map_err(unwritten),
            Self::Stream(_) => Ok(()),
        }
    }

    /// Writes what `contents` gives.
    pub fn write(&self, contents: impl FnOnce(&mut dyn Write) -> io::Result<()>) -> io::Result<()> {
        let fill = |file: &File| {
            let mut file = BufWriter::new(file);
            contents(&mut file)?;
            file.flush()
        };
        match self {
            Self::File(path) => {
                let (scratch, file) = AtomicFile::create(path).map_err(unwritten)?;
                fill(&file)?;
                // A late error, such as a full disk, reaches only the handle that wrote.
                file.sync_all()?;
                drop(file);
                scratch.commit().map_err(unwritten)
            }
            Self::Stream(path) => fill(&File::options().write(true).open(path)?),
        }
    }
}

/// Removes the temporary files that killed processes left while they wrote `path`. Nothing may be writing it now.
pub fn remove_leftovers(path: &Path) {
    let (Some(name), Ok(path)) = (path.file_name(), std::path::absolute(path)) else { return };
    // `AtomicFile` adds the process's number and a count, as in `runs.json.4711-0.tmp`.
    let is_leftover = |other: &str| {
        let numbers =
            other.strip_prefix(name.to_str()?)?.strip_prefix('.')?.strip_suffix(".tmp")?.split_once('-')?;
        numbers.0.parse::<u32>().ok().and(numbers.1.parse::<u64>().ok())
    };
    for entry in path.parent().and_then(|folder| fs::read_dir(folder).ok()).into_iter().flatten().flatten() {
        if entry.file_name().to_str().and_then(is_leftover).is_some() {
            fs::remove_file(entry.path()).ok();
        }
    }
}

fn unwritten(error: burn_pack::Error) -> io::Error {
    io::Error::other(error.to_string())
}
