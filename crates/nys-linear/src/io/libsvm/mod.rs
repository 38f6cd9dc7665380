//! The LIBSVM (svmlight) text format.

mod fields;
mod lines;
mod rows;

use std::fs::File;
use std::io::Read;
use std::path::Path;

use self::lines::read_lines;
use self::rows::Rows;
use crate::data::dataset::Dataset;
use crate::data::features::matrix::Features;
use crate::error::{Error, Result};
use crate::model::linear_model::LinearModel;

/// Reads lines of `label index:value index:value ...`.
///
/// It takes gzip, bzip2 and xz; UTF-8 and UTF-16; any line ending; tabs, blank lines, `#` comments
/// and `qid:`. Indices must rise along a line, and be at most [`Features::MAX_COLUMNS`]. Values are
/// kept in f64: as sparse rows or, if two thirds of the entries are present, as dense ones.
///
/// A line may hold 256 MiB. A compressed file may expand to 200 times its size, and beyond that to 2 GiB of
/// text and 1 GiB of memory.
///
/// ```
/// # let path = std::env::temp_dir().join(format!("nys-libsvm-{}", std::process::id()));
/// std::fs::write(&path, "+1 1:0.5 7:2\n-1 3:1 # a comment\n")?;
/// let data = nys_linear::LibsvmReader::new().read(&path)?;
/// assert_eq!((data.features().columns(), data.labels()), (7, &[1.0, -1.0][..]));
/// # std::fs::remove_file(path)?;
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
#[derive(Debug, Clone, Default)]
pub struct LibsvmReader {
    zero_based: Option<bool>,
}

impl LibsvmReader {
    /// A reader that takes indices to count from 0 if it meets a 0, and otherwise from 1.
    pub fn new() -> Self {
        Self::default()
    }

    /// A reader that counts indices as the file that `model` was fitted on did, if that is known.
    pub fn for_model(model: &LinearModel) -> Self {
        Self { zero_based: model.zero_based() }
    }

    /// States whether indices count from 0, for a file that must match a model fitted earlier.
    #[must_use]
    pub fn with_zero_based(self, zero_based: bool) -> Self {
        Self { zero_based: Some(zero_based) }
    }

    /// Reads one file.
    pub fn read(&self, path: impl AsRef<Path>) -> Result<Dataset> {
        let rows = self.parse(path.as_ref())?;
        let zero_based = self.zero_based.unwrap_or(rows.has_zero);
        rows.into_dataset(zero_based)
    }

    /// Reads a file whose rows may all lack their labels. Returns the features, and the labels if there are any.
    /// Without labels, a blank line is a row that has no features.
    pub fn read_features(&self, path: impl AsRef<Path>) -> Result<(Features, Option<Vec<f64>>)> {
        let path = path.as_ref();
        self.read_features_from(File::open(path).map_err(Error::io(path))?, path)
    }

    /// [`read_features`](Self::read_features) from any stream, such as standard input. Errors call it by this `name`.
    pub fn read_features_from(
        &self,
        mut bytes: impl Read + Send,
        name: impl AsRef<Path>,
    ) -> Result<(Features, Option<Vec<f64>>)> {
        let rows = self.parse_from(&mut bytes, name.as_ref(), false)?;
        let (has_labels, zero_based) =
            (rows.has_labels == Some(true), self.zero_based.unwrap_or(rows.has_zero));
        let data = rows.into_dataset(zero_based)?;
        Ok((data.features().clone(), has_labels.then(|| data.labels().to_vec())))
    }

    /// Reads a training and a test file, and decides once for both where indices count from.
    pub fn read_pair(&self, train: impl AsRef<Path>, test: impl AsRef<Path>) -> Result<(Dataset, Dataset)> {
        let (train, test) = (self.parse(train.as_ref())?, self.parse(test.as_ref())?);
        let zero_based = self.zero_based.unwrap_or(train.has_zero || test.has_zero);
        Ok((train.into_dataset(zero_based)?, test.into_dataset(zero_based)?))
    }

    /// [`read`](Self::read) for any stream, such as standard input, which errors call by this `name`. With a `test`
    /// file, it is [`read_pair`](Self::read_pair).
    pub fn read_from(
        &self,
        mut bytes: impl Read + Send,
        name: impl AsRef<Path>,
        test: Option<&Path>,
    ) -> Result<(Dataset, Option<Dataset>)> {
        let (train, test) = (
            self.parse_from(&mut bytes, name.as_ref(), true)?,
            test.map(|test| self.parse(test)).transpose()?,
        );
        let zero_based =
            self.zero_based.unwrap_or(train.has_zero || test.as_ref().is_some_and(|test| test.has_zero));
        Ok((train.into_dataset(zero_based)?, test.map(|test| test.into_dataset(zero_based)).transpose()?))
    }

    fn parse(&self, path: &Path) -> Result<Rows> {
        self.parse_from(&mut File::open(path).map_err(Error::io(path))?, path, true)
    }

    fn parse_from(&self, bytes: &mut (dyn Read + Send), path: &Path, needs_labels: bool) -> Result<Rows> {
        let mut rows = Rows::new(self.zero_based == Some(false), needs_labels);
        let lines = read_lines(bytes, path, &mut rows)?;
        let at_end = |cause: String| Error::Parse { path: path.into(), line: lines.max(1), cause };
        if rows.is_empty() {
            return Err(at_end("the file ends without one row of data".into()));
        }
        rows.end(lines).map_err(at_end)?;
        Ok(rows)
    }
}
