//! The names and classes of a folder's image files.

use std::ffi::OsStr;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail, ensure};
use nys_optim::Seed;
use walkdir::WalkDir;

use crate::data::images::image_files;

/// Files with these endings are pictures. Those that we cannot decode are then named, and not passed over.
const ENDINGS: [&str; 14] =
    ["jpg", "jpeg", "jpe", "jfif", "png", "bmp", "gif", "webp", "tif", "tiff", "heic", "avif", "ppm", "pgm"];
/// The names that the validation folder may have. The first that exists is used.
const VALIDATION_NAMES: [&str; 4] = ["val", "valid", "validation", "test"];
/// Without such a folder, one in this many pictures of each class is held out.
const HELD_OUT: usize = 10;

/// An image file.
pub struct Entry {
    pub path: Box<Path>,
    pub class: usize,
}

/// A data set's files, in an order that depends on their names alone.
pub struct Listing {
    /// The names of the classes' folders, sorted as torchvision sorts them.
    pub classes: Vec<String>,
    pub train: Vec<Entry>,
    pub validation: Vec<Entry>,
}

/// Whether `path` is a folder of folders, with no IDX or CIFAR file in it.
pub fn holds_class_folders(path: &Path) -> bool {
    image_files(path).is_empty() && folders_in(path).is_ok_and(|folders| !folders.is_empty())
}

impl Listing {
    /// Lists `root/train/<class>` and `root/val/<class>`, or `root/<class>`. `seed` picks what is held out.
    pub fn read(root: &Path, seed: Seed) -> Result<Self> {
        let folders = folders_in(root)?;
        let named = |name: &str| folders.iter().find(|folder| name_of(folder).eq_ignore_ascii_case(name));
        let train_folder = named("train");
        let validation_folder = train_folder.and(VALIDATION_NAMES.into_iter().find_map(named));
        let train_folder = train_folder.map_or(root, PathBuf::as_path);

        let mut listing = Self { classes: Vec::new(), train: Vec::new(), validation: Vec::new() };
        for (name, paths) in classes_in(train_folder)? {
            let class = listing.classes.len();
            listing.classes.push(name);
            // A class keeps at least one picture to train on.
            let held = if validation_folder.is_some() { 0 } else { paths.len().div_ceil(HELD_OUT) };
            let mut held = seed.child(class as u64).choose(paths.len(), held.min(paths.len() - 1));
            held.sort_unstable();
            for (index, path) in paths.into_iter().enumerate() {
                let is_held = held.binary_search(&index).is_ok();
                let split = if is_held { &mut listing.validation } else { &mut listing.train };
                split.push(Entry { path, class });
            }
        }
        ensure!(
            listing.classes.len() >= 2,
            "{} needs a folder of pictures for each of at least two classes, or IDX or CIFAR files",
            train_folder.display()
        );
        match validation_folder {
            Some(folder) => listing.add_validation(folder)?,
            None => ensure!(!listing.validation.is_empty(), "{} has too few pictures", root.display()),
        }
        Ok(listing)
    }

    fn add_validation(&mut self, folder: &Path) -> Result<()> {
        for (name, paths) in classes_in(folder)? {
            let Some(class) = self.classes.iter().position(|known| *known == name) else {
                bail!("{} has the class `{name}`, which has no training picture", folder.display());
            };
            self.validation.extend(paths.into_iter().map(|path| Entry { path, class }));
        }
        ensure!(
            !self.validation.is_empty(),
            "{} needs its pictures in a folder for each class",
            folder.display()
        );
        Ok(())
    }

    /// A number that changes with the files' names and classes, and not with where the data set lies.
    pub fn fingerprint(&self) -> u64 {
        let add = |hash: Seed, entry: &Entry| {
            let name = entry.path.file_name().unwrap_or_default().as_encoded_bytes();
            name.iter().fold(hash.child(entry.class as u64), |hash, &byte| hash.child(byte.into()))
        };
        self.train.iter().chain(&self.validation).fold(Seed::new(0), add).value()
    }
}

fn name_of(path: &Path) -> String {
    path.file_name().unwrap_or_default().to_string_lossy().into_owned()
}

fn is_hidden(name: &OsStr) -> bool {
    name.as_encoded_bytes().starts_with(b".")
}

/// The folders in `parent` that are not hidden, sorted.
fn folders_in(parent: &Path) -> Result<Vec<PathBuf>> {
    let entries = std::fs::read_dir(parent).and_then(Iterator::collect::<std::io::Result<Vec<_>>>);
    let entries = entries.with_context(|| format!("cannot list {}", parent.display()))?;
    let visible = entries.iter().filter(|entry| !is_hidden(&entry.file_name()));
    let mut folders: Vec<PathBuf> = visible.map(|entry| entry.path()).filter(|path| path.is_dir()).collect();
    folders.sort();
    Ok(folders)
}

/// The name of each folder in `parent` that holds pictures, and their paths.
fn classes_in(parent: &Path) -> Result<Vec<(String, Vec<Box<Path>>)>> {
    let class = |folder: &PathBuf| Ok((name_of(folder), pictures_in(folder)?));
    let mut classes = folders_in(parent)?.iter().map(class).collect::<Result<Vec<_>>>()?;
    classes.retain(|(_, paths)| !paths.is_empty());
    Ok(classes)
}

/// The pictures in `folder` and below it.
fn pictures_in(folder: &Path) -> Result<Vec<Box<Path>>> {
    let is_picture = |path: &Path| {
        let has_ending = |ending: &OsStr| ENDINGS.iter().any(|known| ending.eq_ignore_ascii_case(known));
        path.extension().is_some_and(has_ending) && !path.file_name().is_some_and(is_hidden)
    };
    let walk = WalkDir::new(folder).follow_links(true).sort_by_file_name().into_iter();
    let mut paths = Vec::new();
    for entry in walk.filter_entry(|entry| !is_hidden(entry.file_name())) {
        match entry {
            Ok(entry) if entry.file_type().is_file() && is_picture(entry.path()) => {
                paths.push(entry.path().into())
            }
            Ok(_) => {}
            // A link back to a folder that is being listed holds nothing new.
            Err(error) if error.loop_ancestor().is_some() => {}
            Err(error) => match error.path().filter(|path| !path.is_dir()) {
                // A broken link. If it has a picture's name, it is reported when its turn comes.
                Some(path) => paths.extend(is_picture(path).then(|| path.into())),
                None => return Err(error).with_context(|| format!("cannot list {}", folder.display())),
            },
        }
    }
    Ok(paths)
}
