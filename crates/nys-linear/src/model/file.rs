//! What a model's file holds.

use std::fs::File;
use std::io::Read;
use std::path::Path;

use nys_core::internal::files::Destination;
use serde::{Deserialize, Serialize};

use crate::data::columns::Columns;
use crate::data::encoding::Encoding;
use crate::data::labels::Labels;
use crate::error::{Error, Result};
use crate::kernel::rbf::Kernel;
use crate::loss::LinearLoss;
use crate::text::{Text, unreadable};

/// The newest format, which adds the columns that a kernel counts. This release reads it and every earlier one.
const FORMAT: u64 = 5;
/// A model is written in the oldest format that holds it, so that earlier releases read it. The first of these has
/// landmarks, and the second tables and standardised columns.
const LANDMARKS_FORMAT: u64 = 4;
const TABLE_FORMAT: u64 = 3;
const PLAIN_FORMAT: u64 = 2;
/// Bytes read between two checks of a compressed file's expansion.
const CHUNK: u64 = 1 << 24;

/// A model, as its JSON has it.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub(crate) struct Contents {
    pub loss: LinearLoss,
    pub labels: Labels,
    /// `[outputs, columns in use]`.
    pub weights: Vec<f64>,
    /// `[outputs]`.
    pub intercepts: Vec<f64>,
    pub kernel: Option<Kernel>,
    /// Format 1 has a weight for every column, and lacks this field and the next.
    #[serde(default = "no_columns")]
    pub columns: Columns,
    /// Whether the indices of the training file count from 0.
    pub zero_based: Option<bool>,
    /// `[columns in use]`, if the penalty was on each weight times its column's deviation.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub deviations: Option<Vec<f64>>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub table: Option<Encoding>,
}

fn no_columns() -> Columns {
    Columns::all(0)
}

#[derive(Serialize)]
struct Versioned<'a> {
    nys_linear_format: u64,
    #[serde(flatten)]
    contents: &'a Contents,
}

#[derive(Deserialize)]
struct Version {
    nys_linear_format: u64,
}

impl Contents {
    pub fn save(&self, path: &Path) -> Result<()> {
        let is_plain_kernel = self.kernel.as_ref().is_none_or(|kernel| kernel.deviations.is_empty());
        let is_plain = is_plain_kernel && self.deviations.is_none() && self.table.is_none();
        let format = match () {
            () if self.kernel.as_ref().is_some_and(|kernel| kernel.varying.is_some()) => FORMAT,
            () if self.kernel.as_ref().is_some_and(|kernel| kernel.ridge.is_some()) => LANDMARKS_FORMAT,
            () if is_plain => PLAIN_FORMAT,
            () => TABLE_FORMAT,
        };
        let versioned = Versioned { nys_linear_format: format, contents: self };
        let destination = Destination::of(path).map_err(Error::io(path))?;
        destination.write(|out| Ok(serde_json::to_writer(out, &versioned)?)).map_err(Error::io(path))
    }

    pub fn load(path: &Path) -> Result<Self> {
        let unusable = |cause: String| Error::Model { path: path.into(), cause };
        let damaged = |error: serde_json::Error| unusable(error.to_string());
        let file = File::open(path).map_err(Error::io(path))?;
        let text = read_text(file).map_err(unusable)?;
        let format = serde_json::from_slice::<Version>(&text).map_err(damaged)?.nys_linear_format;
        if !(1..=FORMAT).contains(&format) {
            return Err(unusable(format!(
                "it has format {format}, and this release reads up to {FORMAT}: upgrade nys-linear"
            )));
        }
        let mut contents: Self = serde_json::from_slice(&text).map_err(damaged)?;
        if format == 1 {
            contents.columns = Columns::all(contents.weights.len() / contents.intercepts.len().max(1));
        }
        if !contents.is_whole() {
            return Err(unusable("its weights, intercepts and labels do not fit together".into()));
        }
        Ok(contents)
    }

    fn is_whole(&self) -> bool {
        let (outputs, softmax) = (self.intercepts.len(), self.loss == LinearLoss::Softmax);
        let labels_fit = match &self.labels {
            Labels::Classes(classes) => {
                classes.is_sorted() && (classes.len() == 2 || softmax && classes.len() > 2)
            }
            _ => !softmax,
        };
        let kernel_fits = |kernel: &Kernel| {
            self.columns == Columns::all(kernel.centres.len())
                && kernel.gamma > 0.0
                && kernel.varying.as_ref().is_none_or(|columns| columns.is_sorted())
        };
        labels_fit
            && outputs == self.labels.outputs(self.loss)
            && self.columns.is_valid()
            && self.kernel.as_ref().is_none_or(kernel_fits)
            && self.deviations.as_ref().is_none_or(|deviations| deviations.len() == self.columns.count())
            && self
                .table
                .as_ref()
                .is_none_or(|table| table.is_valid(self.kernel.is_none().then_some(self.columns.total)))
            && self.weights.len() == outputs * self.columns.count()
    }
}

/// A file's text, also if an editor or a shell has given it a byte-order mark, or made it UTF-16.
fn read_text(file: File) -> std::result::Result<Vec<u8>, String> {
    let (mut text, mut bytes) = (Text::open(file, "JSON", Some(encoding_rs::UTF_8))?, Vec::new());
    while text.by_ref().take(CHUNK).read_to_end(&mut bytes).map_err(unreadable)? > 0 {
        text.check_expansion(bytes.len())?;
    }
    Ok(bytes)
}
