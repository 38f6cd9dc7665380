//! Labelled images in the IDX and CIFAR-10 formats.

use std::fs::File;
use std::io::{BufRead, BufReader, Read};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail, ensure};

/// The most bytes that an IDX file may promise: 4 GiB.
const LARGEST_IDX: u64 = 1 << 32;
/// Deflate shrinks nothing by more than this factor.
const DEFLATE_RATIO: u64 = 1032;
const CIFAR_SHAPE: [usize; 3] = [3, 32, 32];

/// Which of a folder's files to read.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Split {
    /// Those whose names start with `train` or `data_batch`.
    Train,
    /// Those whose names start with `t10k` or `test`.
    Test,
}

impl Split {
    fn prefixes(self) -> [&'static str; 2] {
        if self == Self::Train { ["train", "data_batch"] } else { ["t10k", "test"] }
    }
}

/// The names of a folder's files that may hold the `split`, sorted.
fn names_in(folder: &Path, split: Split) -> std::io::Result<Vec<String>> {
    let mut names: Vec<String> =
        std::fs::read_dir(folder)?.filter_map(|entry| entry.ok()?.file_name().into_string().ok()).collect();
    names.retain(|name| {
        let is_of_split = split.prefixes().iter().any(|prefix| name.starts_with(prefix));
        is_of_split && (name.contains("idx") || name.ends_with(".bin")) && folder.join(name).is_file()
    });
    names.sort();
    Ok(names)
}

/// The files of `folder` that may hold images or labels.
pub(crate) fn image_files(folder: &Path) -> Vec<PathBuf> {
    let names =
        [Split::Train, Split::Test].into_iter().flat_map(|split| names_in(folder, split).unwrap_or_default());
    names.map(|name| folder.join(name)).collect()
}

/// Images of one size, with a class for each.
#[derive(Debug, Clone)]
pub struct Images {
    /// `[images, channels, height, width]`.
    pub pixels: Vec<u8>,
    /// `[images]`.
    pub labels: Vec<u8>,
    /// Channels, height and width.
    pub shape: [usize; 3],
}

impl Images {
    /// Reads one CIFAR `.bin` file, or the `split` of a folder of CIFAR or IDX (plain or gzip) files.
    pub fn read(path: &Path, split: Split) -> Result<Self> {
        if !path.is_dir() {
            return read_cifar(&[path.into()]);
        }
        let prefixes = split.prefixes();
        let names = names_in(path, split).with_context(|| format!("cannot list {}", path.display()))?;
        let find = |word| {
            names.iter().find(|name| name.contains(word) && name.contains("idx")).map(|name| path.join(name))
        };
        let batches: Vec<PathBuf> =
            names.iter().filter(|name| name.ends_with(".bin")).map(|name| path.join(name)).collect();
        match (find("images"), find("labels")) {
            (Some(images), Some(labels)) => read_idx_pair(&images, &labels),
            _ if !batches.is_empty() => read_cifar(&batches),
            _ => bail!(
                "{} has no IDX images and labels, and no .bin file, named {}* or {}*",
                path.display(),
                prefixes[0],
                prefixes[1]
            ),
        }
    }
}

fn read_cifar(paths: &[PathBuf]) -> Result<Images> {
    let mut images = Images { pixels: Vec::new(), labels: Vec::new(), shape: CIFAR_SHAPE };
    let length = 1 + CIFAR_SHAPE.iter().product::<usize>();
    for path in paths {
        let bytes = std::fs::read(path).with_context(|| format!("cannot read {}", path.display()))?;
        let whole = !bytes.is_empty() && bytes.len() % length == 0;
        ensure!(
            whole,
            "{} is truncated or not CIFAR-10: its {} bytes are not records of {length}",
            path.display(),
            bytes.len()
        );
        for (index, record) in bytes.chunks(length).enumerate() {
            ensure!(
                record[0] < 10,
                "{}, record {}: {} is not a CIFAR-10 class",
                path.display(),
                index + 1,
                record[0]
            );
            images.labels.push(record[0]);
            images.pixels.extend(&record[1..]);
        }
    }
    Ok(images)
}

fn read_idx_pair(images: &Path, labels: &Path) -> Result<Images> {
    let ([count, height, width], pixels) = read_idx(images).with_context(|| images.display().to_string())?;
    let ([labelled], classes) = read_idx(labels).with_context(|| labels.display().to_string())?;
    ensure!(
        count == labelled,
        "{} has {count} images, but {} has {labelled} labels",
        images.display(),
        labels.display()
    );
    Ok(Images { pixels, labels: classes, shape: [1, height, width] })
}

/// An array of bytes with `D` axes. Memory grows with what is read, never with what is promised.
fn read_idx<const D: usize>(path: &Path) -> Result<([usize; D], Vec<u8>)> {
    let file = File::open(path)?;
    let (size, mut file) = (file.metadata()?.len(), BufReader::new(file));
    let (mut reader, capacity): (Box<dyn Read>, u64) = match file.fill_buf()? {
        [0x1f, 0x8b, ..] => {
            (Box::new(flate2::bufread::MultiGzDecoder::new(file)), size.saturating_mul(DEFLATE_RATIO))
        }
        _ => (Box::new(file), size),
    };
    let mut word = || {
        let mut bytes = [0; 4];
        reader
            .read_exact(&mut bytes)
            .context("the header is truncated")
            .map(|()| u32::from_be_bytes(bytes) as usize)
    };
    ensure!(word()? == 0x800 + D, "this is not an IDX file of bytes with {D} axes");
    let mut shape = [0; D];
    for side in &mut shape {
        *side = word()?;
    }
    let promised = shape.iter().fold(1u64, |product, &side| product.saturating_mul(side as u64));
    ensure!(promised > 0, "the header gives the empty shape {shape:?}");
    ensure!(promised <= LARGEST_IDX, "the header promises {shape:?}, over the limit of {LARGEST_IDX} bytes");
    ensure!(
        promised <= capacity,
        "the header promises {promised} bytes, more than this file of {size} can hold: it is truncated"
    );
    let mut values = Vec::new();
    reader.take(promised + 1).read_to_end(&mut values).context("the file is truncated or damaged")?;
    ensure!(
        values.len() as u64 >= promised,
        "the header promises {promised} bytes, but the file is truncated after {}",
        values.len()
    );
    ensure!(
        values.len() as u64 == promised,
        "the file holds more than the {promised} bytes that its header promises"
    );
    Ok((shape, values))
}

/// Whether `path` is a folder of IDX or CIFAR files, or one CIFAR file.
pub fn holds_images(path: &Path) -> bool {
    path.is_dir() || path.extension().is_some_and(|extension| extension == "bin")
}
