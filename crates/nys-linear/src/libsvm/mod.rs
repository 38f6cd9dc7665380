//! The LIBSVM (svmlight) text format.

mod text;

use std::path::Path;

use crate::dataset::Dataset;
use crate::error::{Error, Result};
use crate::features::matrix::Features;

/// Reads lines of `label index:value index:value ...`.
///
/// It takes gzip, bzip2 and xz; UTF-8 and UTF-16; any line ending; tabs, blank lines, `#` comments
/// and `qid:`. Indices must rise along a line, and be at most [`Features::MAX_COLUMNS`]. Values are
/// kept in f64: as sparse rows or, if two thirds of the entries are present, as dense ones.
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

    /// States whether indices count from 0, for a file that must match a model fitted earlier.
    #[must_use]
    pub fn with_zero_based(self, zero_based: bool) -> Self {
        Self { zero_based: Some(zero_based) }
    }

    /// Reads one file.
    pub fn read(&self, path: impl AsRef<Path>) -> Result<Dataset> {
        let table = self.parse(path.as_ref())?;
        let zero_based = self.zero_based.unwrap_or(table.has_zero);
        table.into_dataset(zero_based)
    }

    /// Reads a training and a test file, and decides once for both where indices count from.
    pub fn read_pair(&self, train: impl AsRef<Path>, test: impl AsRef<Path>) -> Result<(Dataset, Dataset)> {
        let (train, test) = (self.parse(train.as_ref())?, self.parse(test.as_ref())?);
        let zero_based = self.zero_based.unwrap_or(train.has_zero || test.has_zero);
        Ok((train.into_dataset(zero_based)?, test.into_dataset(zero_based)?))
    }

    fn parse(&self, path: &Path) -> Result<Table> {
        let mut table = Table { offsets: vec![0], ..Table::default() };
        let lines = text::for_each_line(path, |line| {
            table.push_line(line)?;
            if table.has_zero && self.zero_based == Some(false) {
                return Err("index 0 appears, but indices were stated to count from 1".into());
            }
            Ok(())
        })?;
        if table.labels.is_empty() {
            return Err(Error::Parse {
                path: path.into(),
                line: lines.max(1),
                cause: "the file ends without one row of data".into(),
            });
        }
        Ok(table)
    }
}

/// A file's rows, with the indices as written.
#[derive(Default)]
struct Table {
    labels: Vec<f64>,
    offsets: Vec<usize>,
    indices: Vec<u32>,
    values: Vec<f64>,
    highest: u32,
    has_zero: bool,
}

impl Table {
    fn push_line(&mut self, line: &str) -> std::result::Result<(), String> {
        let data = line.split_once('#').map_or(line, |(data, _)| data);
        // Joined files carry byte-order marks inside, and DOS ends a file with Ctrl-Z.
        let mut tokens = data.trim_matches(['\u{feff}', '\u{1a}']).split_whitespace();
        let Some(label) = tokens.next() else { return Ok(()) };
        if label.contains(':') {
            return Err(format!("the line starts with {}, not with a label", quoted(label)));
        }
        self.labels.push(number(label, "label")?);
        let mut previous = None;
        for token in tokens.filter(|token| !token.starts_with("qid:")) {
            let Some((index, value)) = token.split_once(':').filter(|(_, value)| !value.is_empty()) else {
                return Err(format!("{} is not index:value; is the file truncated?", quoted(token)));
            };
            let index = column(index)?;
            match previous.replace(index) {
                Some(previous) if previous == index => return Err(format!("index {index} is repeated")),
                Some(previous) if previous > index => {
                    return Err(format!("index {index} follows {previous}: indices must be in rising order"));
                }
                _ => {}
            }
            self.values.push(number(value, "value")?);
            self.indices.push(index);
            self.highest = self.highest.max(index);
            self.has_zero |= index == 0;
        }
        self.offsets.push(self.values.len());
        Ok(())
    }

    fn into_dataset(self, zero_based: bool) -> Result<Dataset> {
        let Self { labels, offsets, mut indices, mut values, highest, .. } = self;
        let first = u32::from(!zero_based);
        indices.iter_mut().for_each(|index| *index -= first);
        let (rows, columns) = (labels.len(), (highest + 1 - first).max(1) as usize);
        if 3 * values.len() / 2 / rows < columns {
            return Dataset::new(Features::sparse(offsets, indices, values, columns)?, labels);
        }
        // Dense rows are no larger here, and faster. From the back, each value moves to a free place.
        values.resize(rows * columns, 0.0);
        for row in (0..rows).rev() {
            for at in (offsets[row]..offsets[row + 1]).rev() {
                let value = std::mem::take(&mut values[at]);
                values[row * columns + indices[at] as usize] = value;
            }
        }
        Dataset::new(Features::dense_f64(values, columns)?, labels)
    }
}

fn column(text: &str) -> std::result::Result<u32, String> {
    let limit = Features::MAX_COLUMNS;
    match text.parse::<u32>() {
        Ok(index) if index as usize <= limit => Ok(index),
        _ if !text.is_empty() && text.bytes().all(|byte| byte.is_ascii_digit()) => {
            Err(format!("index {} is over the limit of {limit}: renumber the features", quoted(text)))
        }
        _ => Err(format!("index {} is not a whole number from 0 up", quoted(text))),
    }
}

fn number(text: &str, what: &str) -> std::result::Result<f64, String> {
    // Word processors turn a hyphen into a minus sign.
    match text.parse::<f64>().or_else(|_| text.replace('\u{2212}', "-").parse()) {
        Ok(number) if number.is_finite() => Ok(number),
        Ok(_) => Err(format!("the {what} {} is NaN or infinite", quoted(text))),
        Err(_) if text.contains(',') => Err(format!(
            "the {what} {} has a comma: write a decimal point, and put spaces between fields",
            quoted(text)
        )),
        Err(_) => Err(format!("the {what} {} is not a number", quoted(text))),
    }
}

/// The start of `text`, fit to print.
fn quoted(text: &str) -> String {
    format!("{:?}", text.chars().take(40).collect::<String>())
}
