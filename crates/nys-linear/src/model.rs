//! A fitted model, and its file.

use std::io::Write;
use std::path::Path;

use serde::{Deserialize, Serialize};

use crate::coordinates::inner;
use crate::dataset::Dataset;
use crate::error::{Error, Result};
use crate::features::matrix::Features;
use crate::kernel::Kernel;
use crate::labels::Labels;
use crate::loss::LinearLoss;

/// The format that this release writes. It reads this one and every earlier one.
const FORMAT: u64 = 1;

/// A fitted linear or kernel model, in the data's own scale.
///
/// It scores features of any width: columns that it has no weight for are ignored, and missing ones
/// count as zero.
///
/// ```
/// use nys_linear::{Dataset, Features, LinearModelConfig, LinearModel};
///
/// let data = Dataset::new(Features::dense(vec![-1.0, 2.0], 1)?, vec![3.0, 7.0])?;
/// let model = LinearModelConfig::new().fit(&data, &Default::default())?.model;
/// # let path = std::env::temp_dir().join(format!("nys-model-{}", std::process::id()));
/// model.save(&path)?;
/// assert_eq!(LinearModel::load(&path)?.predict(&Features::dense(vec![5.0], 1)?)?, [7.0]);
/// # std::fs::remove_file(path)?;
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
#[derive(Debug, Clone, PartialEq)]
pub struct LinearModel(Contents);

/// Format 1, as JSON.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
struct Contents {
    nys_linear_format: u64,
    loss: LinearLoss,
    labels: Labels,
    /// `[outputs, columns]`.
    weights: Vec<f64>,
    /// `[outputs]`.
    intercepts: Vec<f64>,
    kernel: Option<Kernel>,
}

impl LinearModel {
    pub(crate) fn new(
        loss: LinearLoss,
        labels: Labels,
        weights: Vec<f64>,
        intercepts: Vec<f64>,
        kernel: Option<Kernel>,
    ) -> Self {
        Self(Contents { nys_linear_format: FORMAT, loss, labels, weights, intercepts, kernel })
    }

    /// Scores for each sample: one, or for softmax one for each class, by rising label.
    pub fn outputs(&self) -> usize {
        self.0.intercepts.len()
    }

    /// Row-major `[outputs, columns]`. A kernel model has a column for each training row.
    pub fn weights(&self) -> &[f64] {
        &self.0.weights
    }

    /// One for each output; zeros if none was fitted.
    pub fn intercepts(&self) -> &[f64] {
        &self.0.intercepts
    }

    /// Row-major `[rows, outputs]`.
    pub fn scores(&self, features: &Features) -> Result<Vec<f64>> {
        let (outputs, own) = (self.outputs(), self.0.weights.len() / self.outputs());
        let mut scores;
        if let Some(kernel) = &self.0.kernel {
            scores = vec![0.0; features.rows() * outputs];
            kernel.visit(features, |row, centre, closeness| {
                (0..outputs)
                    .for_each(|k| scores[row * outputs + k] += closeness * self.0.weights[k * own + centre]);
            })?;
        } else {
            let fitted =
                |row| <[f64]>::iter(row).copied().chain(std::iter::repeat(0.0)).take(features.columns());
            scores = features.scores(&self.0.weights.chunks(own).flat_map(fitted).collect::<Vec<_>>())?;
        }
        scores
            .iter_mut()
            .zip(self.0.intercepts.iter().cycle())
            .for_each(|(score, intercept)| *score += intercept);
        Ok(scores)
    }

    /// Each row's label or value. A model fitted with positive labels gives +1 or -1.
    pub fn predict(&self, features: &Features) -> Result<Vec<f64>> {
        let labels = &self.0.labels;
        Ok(self
            .scores(features)?
            .chunks(self.outputs())
            .map(|scores| labels.label(labels.decide(scores)))
            .collect())
    }

    /// `mean(loss) + l2 / 2 * |weights|^2` on `data`, summed in f64.
    pub fn objective(&self, data: &Dataset, l2: f64) -> Result<f64> {
        let mut slopes = vec![0.0; self.outputs()];
        let loss = self.mean(data, |scores, target| self.0.loss.evaluate(scores, target, &mut slopes))?;
        Ok(loss + 0.5 * l2 * inner(&self.0.weights, &self.0.weights))
    }

    /// The share of `data` that is misclassified or, for regression, the mean squared error.
    pub fn error(&self, data: &Dataset) -> Result<f64> {
        self.mean(data, |scores, target| match &self.0.labels {
            Labels::Values => (scores[0] - target).powi(2),
            labels => f64::from(labels.decide(scores) != target),
        })
    }

    /// Writes the model as JSON, atomically and at full precision.
    pub fn save(&self, path: impl AsRef<Path>) -> Result<()> {
        let path = path.as_ref();
        let unwritten = |error: burn_pack::Error| Error::io(path)(std::io::Error::other(error.to_string()));
        let (scratch, mut file) = burn_pack::AtomicFile::create(path).map_err(unwritten)?;
        let text = serde_json::to_vec(&self.0).map_err(std::io::Error::from);
        text.and_then(|text| file.write_all(&text))
            .and_then(|()| file.sync_all())
            .map_err(Error::io(path))?;
        drop(file);
        scratch.commit().map_err(unwritten)
    }

    /// Reads a model that this release or an earlier one saved.
    pub fn load(path: impl AsRef<Path>) -> Result<Self> {
        #[derive(Deserialize)]
        struct Version {
            nys_linear_format: u64,
        }
        let path = path.as_ref();
        let unusable = |cause: String| Error::Model { path: path.into(), cause };
        let text = std::fs::read(path).map_err(Error::io(path))?;
        let format = serde_json::from_slice::<Version>(&text)
            .map_err(|error| unusable(error.to_string()))?
            .nys_linear_format;
        if !(1..=FORMAT).contains(&format) {
            return Err(unusable(format!(
                "it has format {format}, and this release reads up to {FORMAT}: upgrade nys-linear"
            )));
        }
        let contents: Contents =
            serde_json::from_slice(&text).map_err(|error| unusable(error.to_string()))?;
        if !contents.is_whole() {
            return Err(unusable("its weights, intercepts and labels do not fit together".into()));
        }
        Ok(Self(contents))
    }

    fn mean(&self, data: &Dataset, mut each: impl FnMut(&mut [f64], f64) -> f64) -> Result<f64> {
        let (targets, mut scores) =
            (self.0.labels.targets(data.labels(), self.0.loss)?, self.scores(data.features())?);
        let rows = scores.chunks_mut(self.outputs()).zip(&targets).enumerate();
        Ok(rows.map(|(row, (scores, &target))| data.sample_weight(row) * each(scores, target)).sum::<f64>()
            / targets.len() as f64)
    }
}

impl Contents {
    fn is_whole(&self) -> bool {
        let (outputs, softmax) = (self.intercepts.len(), self.loss == LinearLoss::Softmax);
        let labels = match &self.labels {
            Labels::Classes(classes) => {
                classes.is_sorted() && (classes.len() == 2 || softmax && classes.len() > 2)
            }
            _ => !softmax,
        };
        let columns =
            self.kernel.as_ref().map_or(self.weights.len() / outputs.max(1), |kernel| kernel.centres.len());
        labels
            && outputs == self.labels.outputs(self.loss)
            && columns > 0
            && self.weights.len() == outputs * columns
    }
}
