//! The splits and classes of a folder of pictures.

use std::io::Read;
use std::path::{Path, PathBuf};

use anyhow::{Result, bail, ensure};
use nys_optim::Seed;

use super::files::{folders_in, pictures_in};
use super::loader::Entry;
use crate::idx::image_files;
use crate::output::{say, say_classes, shown};

/// A split's folder has one of these words in its name. An earlier word wins, and a whole name wins over a part.
const TRAINING_WORDS: [&str; 3] = ["train", "training", "trainset"];
const TEST_WORDS: [&str; 8] = ["val", "valid", "validation", "test", "testing", "testset", "dev", "eval"];
/// Without a folder for the test, one in this many pictures of each class is held out.
const HELD_OUT: usize = 10;
/// A fingerprint takes in the first bytes of some files: reading all could take hours.
const HASHED_FILES: usize = 256;
const HASHED_BYTES: u64 = 1 << 16;

/// A data set's files, in an order that depends on their names alone.
pub struct Listing {
    /// The names of the classes' folders, sorted as torchvision sorts them.
    pub classes: Vec<String>,
    pub train: Vec<Entry>,
    pub validation: Vec<Entry>,
}

/// Whether `path` is a folder of folders, with no IDX or CIFAR file in it.
pub fn holds_class_folders(path: &Path) -> bool {
    image_files(path).is_empty() && folders_in(path).is_ok_and(|(folders, _)| !folders.is_empty())
}

impl Listing {
    /// Lists `root/train/<class>` and `root/val/<class>`, or `root/<class>`, and says what it found. `seed` picks
    /// what is held out.
    pub fn read(root: &Path, seed: Seed) -> Result<Self> {
        let (train_folder, test_folder, notes) = splits(root)?;
        let mut listing = Self { classes: Vec::new(), train: Vec::new(), validation: Vec::new() };
        for (class, folder) in classes_in(&train_folder)?.iter().enumerate() {
            listing.classes.push(name_of(folder));
            let paths: Vec<Box<Path>> = pictures_in(folder).collect::<Result<_>>()?;
            // A class keeps at least one picture to train on.
            let held = if test_folder.is_some() { 0 } else { paths.len().div_ceil(HELD_OUT) };
            let mut held =
                seed.child(class as u64).choose(paths.len(), held.min(paths.len().saturating_sub(1)));
            held.sort_unstable();
            for (index, path) in paths.into_iter().enumerate() {
                let split = if held.binary_search(&index).is_ok() {
                    &mut listing.validation
                } else {
                    &mut listing.train
                };
                split.push(Entry { path, class });
            }
        }
        let place = shown(&train_folder);
        ensure!(
            listing.classes.len() >= 2,
            "{place} needs a folder of pictures for each of at least two classes, or IDX or CIFAR files"
        );
        for folder in
            test_folder.iter().map(|folder| classes_in(folder)).collect::<Result<Vec<_>>>()?.concat()
        {
            let Some(class) = listing.classes.iter().position(|known| *known == name_of(&folder)) else {
                bail!("the class `{}` of {} has no training picture", name_of(&folder), shown(&folder));
            };
            pictures_in(&folder)
                .try_for_each(|path| path.map(|path| listing.validation.push(Entry { path, class })))?;
        }
        ensure!(!listing.validation.is_empty(), "{} has too few pictures", shown(root));

        let test = test_folder
            .as_ref()
            .map_or_else(|| "held out from those".into(), |folder| format!("in {}", shown(folder)));
        say!(
            "found {} pictures to train on in {place}, and {} to test on {test}",
            listing.train.len(),
            listing.validation.len()
        );
        let mut counts = vec![[0; 2]; listing.classes.len()];
        for (split, entries) in [&listing.train, &listing.validation].into_iter().enumerate() {
            entries.iter().for_each(|entry| counts[entry.class][split] += 1);
        }
        say_classes(&listing.classes, &counts);
        notes.iter().for_each(|note| say!("note: {note}"));
        Ok(listing)
    }

    /// Numbers that change with the data set, and not with where it lies, each with what it is of.
    pub fn fingerprints(&self) -> [(&'static str, u64); 3] {
        let add = |hash: Seed, bytes: &[u8]| bytes.iter().fold(hash, |hash, &byte| hash.child(byte.into()));
        let entries = || self.train.iter().chain(&self.validation);
        let names = entries().fold(Seed::new(0), |hash, entry| {
            add(hash.child(entry.class as u64), entry.path.file_name().unwrap_or_default().as_encoded_bytes())
        });
        let sizes = entries().fold(Seed::new(0), |hash, entry| {
            hash.child(entry.path.metadata().map_or(0, |found| found.len()))
        });
        let contents =
            entries().step_by(entries().count().div_ceil(HASHED_FILES)).fold(sizes, |hash, entry| {
                let mut bytes = Vec::new();
                // A file that cannot be read is reported when its turn comes.
                let _ = std::fs::File::open(&entry.path)
                    .and_then(|file| file.take(HASHED_BYTES).read_to_end(&mut bytes));
                add(hash, &bytes)
            });
        let classes = add(Seed::new(0), self.classes.join("\n").as_bytes());
        [
            ("the files' names", names.value()),
            ("the files' contents", contents.value()),
            ("the classes' names", classes.value()),
        ]
    }
}

fn name_of(path: &Path) -> String {
    shown(path.file_name().unwrap_or_default())
}

/// The folders in `parent` that hold pictures.
fn classes_in(parent: &Path) -> Result<Vec<PathBuf>> {
    Ok(folders_in(parent)?.0.into_iter().filter(|folder| pictures_in(folder).next().is_some()).collect())
}

/// The `folders` that have one of `words` in their names, the likeliest first. Of an archive's `name/name`, it is the inner.
fn named(folders: &[PathBuf], words: &[&str]) -> Vec<PathBuf> {
    let rank = |folder: &PathBuf| {
        let name = name_of(folder).to_lowercase();
        let word = words
            .iter()
            .position(|word| name.split(|c: char| !c.is_alphabetic()).any(|part| part == *word))?;
        let inner = folder.join(folder.file_name()?);
        let is_doubled = classes_in(folder).is_ok_and(|found| found == [inner.clone()]);
        Some((name != words[word], word, if is_doubled { inner } else { folder.clone() }))
    };
    let mut ranked: Vec<_> = folders.iter().filter_map(rank).collect();
    ranked.sort();
    ranked.into_iter().map(|(.., folder)| folder).collect()
}

/// The folder of the classes to train on, that of those to test on, and notes on what is left out or in doubt.
fn splits(root: &Path) -> Result<(PathBuf, Option<PathBuf>, Vec<String>)> {
    let folders = classes_in(root)?;
    let (trains, tests) = (named(&folders, &TRAINING_WORDS), named(&folders, &TEST_WORDS));
    let has_classes = |least: usize| {
        move |folder: &&PathBuf| classes_in(folder).is_ok_and(|classes| classes.len() >= least)
    };
    // Beside `bus` and `car`, `train` is a class.
    let train =
        trains.iter().find(has_classes(1)).filter(|_| !tests.is_empty() || trains.len() == folders.len());
    let test = train.and(tests.iter().find(has_classes(1)));
    let mut notes = Vec::new();
    if let Some(train) = train {
        let is_used = |folder: &&PathBuf| {
            train.starts_with(folder) || test.is_some_and(|test| test.starts_with(folder))
        };
        notes.extend(
            folders
                .iter()
                .filter(|folder| !is_used(folder))
                .map(|folder| format!("{} is not used", shown(folder))),
        );
    } else {
        let are_splits =
            !trains.is_empty() && !tests.is_empty() && trains.len() + tests.len() >= folders.len();
        ensure!(!are_splits, "{} needs its pictures in a folder for each class", shown(&trains[0]));
        let inner = |folder: &PathBuf| {
            classes_in(folder).unwrap_or_default().iter().map(|inner| name_of(inner)).collect::<Vec<_>>()
        };
        let alike = folders
            .first()
            .filter(has_classes(2))
            .filter(|first| folders.iter().all(|other| inner(other) == inner(first)));
        let doubtful = trains.iter().find(has_classes(2)).or(alike).map(shown);
        notes.extend(doubtful.map(|folder| {
            format!("{folder} counts as one class. If its folders are the classes, give it as --data")
        }));
    }
    let train = train.map_or(root, PathBuf::as_path);
    for folder in [train].into_iter().chain(test.map(PathBuf::as_path)) {
        let loose = folders_in(folder)?.1;
        notes.extend(
            (loose > 0)
                .then(|| format!("{loose} pictures in {} have no class, and are not used", shown(folder))),
        );
    }
    Ok((train.into(), test.cloned(), notes))
}
