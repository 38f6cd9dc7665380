//! What a model's file holds.

use std::path::Path;

use nys_core::internal::files::Destination;
use serde::{Deserialize, Serialize};

use crate::api::error::{Error, Result};
use crate::problem::columns::Columns;
use crate::problem::kernel::Kernel;
use crate::problem::labels::Labels;
use crate::problem::loss::LinearLoss;

/// The format that this release writes. It reads this one and every earlier one.
const FORMAT: u64 = 2;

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
        let versioned = Versioned { nys_linear_format: FORMAT, contents: self };
        let destination = Destination::of(path).map_err(Error::io(path))?;
        destination.write(|out| Ok(serde_json::to_writer(out, &versioned)?)).map_err(Error::io(path))
    }

    pub fn load(path: &Path) -> Result<Self> {
        let unusable = |cause: String| Error::Model { path: path.into(), cause };
        let damaged = |error: serde_json::Error| unusable(error.to_string());
        let text = std::fs::read(path).map_err(Error::io(path))?;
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
        let kernel_fits = |kernel: &Kernel| self.columns == Columns::all(kernel.centres.len());
        labels_fit
            && outputs == self.labels.outputs(self.loss)
            && self.columns.is_valid()
            && self.kernel.as_ref().is_none_or(kernel_fits)
            && self.weights.len() == outputs * self.columns.count()
    }
}
