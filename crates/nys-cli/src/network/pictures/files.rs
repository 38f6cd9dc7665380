//! Finding image files.

use std::ffi::OsStr;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result};
use walkdir::WalkDir;

use crate::output::shown;

/// Files with these endings are pictures. Those that we cannot decode are then named, and not passed over.
const ENDINGS: [&str; 14] =
    ["jpg", "jpeg", "jpe", "jfif", "png", "bmp", "gif", "webp", "tif", "tiff", "heic", "avif", "ppm", "pgm"];

fn is_hidden(name: &OsStr) -> bool {
    name.as_encoded_bytes().starts_with(b".")
}

fn is_picture(path: &Path) -> bool {
    let has_ending = |ending: &OsStr| ENDINGS.iter().any(|known| ending.eq_ignore_ascii_case(known));
    path.extension().is_some_and(has_ending) && !path.file_name().is_some_and(is_hidden)
}

/// The folders in `parent` that are not hidden, sorted, and the number of pictures beside them.
pub fn folders_in(parent: &Path) -> Result<(Vec<PathBuf>, usize)> {
    let entries = std::fs::read_dir(parent).and_then(Iterator::collect::<std::io::Result<Vec<_>>>);
    let entries = entries.with_context(|| format!("cannot list {}", shown(parent)))?;
    let visible = entries.iter().filter(|entry| !is_hidden(&entry.file_name())).map(|entry| entry.path());
    let (mut folders, files): (Vec<PathBuf>, Vec<PathBuf>) = visible.partition(|path| path.is_dir());
    folders.sort();
    Ok((folders, files.iter().filter(|path| is_picture(path)).count()))
}

/// The pictures in `folder` and below it, by name.
pub fn pictures_in(folder: &Path) -> impl Iterator<Item = Result<Box<Path>>> {
    let walk = WalkDir::new(folder).follow_links(true).sort_by_file_name().into_iter();
    walk.filter_entry(|entry| entry.depth() == 0 || !is_hidden(entry.file_name())).filter_map(move |entry| {
        match entry {
            Ok(entry) => {
                (entry.file_type().is_file() && is_picture(entry.path())).then(|| Ok(entry.path().into()))
            }
            // A link back to a folder that is being listed holds nothing new.
            Err(error) if error.loop_ancestor().is_some() => None,
            Err(error) => match error.path().filter(|path| !path.is_dir()) {
                // A broken link. If it has a picture's name, it is reported when its turn comes.
                Some(path) => is_picture(path).then(|| Ok(path.into())),
                None => Some(Err(error).with_context(|| format!("cannot list {}", shown(folder)))),
            },
        }
    })
}
