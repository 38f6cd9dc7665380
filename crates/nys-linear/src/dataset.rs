//! Features with their labels.

use crate::error::{Error, Result};
use crate::features::matrix::Features;

/// Samples to fit or to evaluate on.
#[derive(Debug, Clone)]
pub struct Dataset {
    features: Features,
    labels: Vec<f64>,
    /// Scaled to a mean of 1.
    sample_weights: Option<Vec<f64>>,
}

impl Dataset {
    /// Pairs each row of `features` with a class label or a regression target.
    pub fn new(features: Features, labels: Vec<f64>) -> Result<Self> {
        if labels.len() != features.rows() {
            return Err(Error::Labels(format!("{} rows have {} labels", features.rows(), labels.len())));
        }
        if let Some(row) = labels.iter().position(|label| !label.is_finite()) {
            return Err(Error::Labels(format!("the label of row {row} is {}", labels[row])));
        }
        // Adding zero makes -0 and 0 one label.
        Ok(Self {
            features,
            labels: labels.into_iter().map(|label| label + 0.0).collect(),
            sample_weights: None,
        })
    }

    /// Weighs each row's loss: the objective becomes `sum(weight * loss) / sum(weight)`.
    pub fn with_sample_weights(&self, weights: &[f64]) -> Result<Self> {
        let (rows, total) = (self.labels.len(), weights.iter().sum::<f64>());
        if weights.len() != rows || weights.iter().any(|weight| *weight < 0.0) || !total.is_normal() {
            return Err(Error::Data(format!(
                "{rows} finite sample weights are needed, none negative and not all zero"
            )));
        }
        let sample_weights = Some(weights.iter().map(|weight| weight / total * rows as f64).collect());
        Ok(Self { sample_weights, ..self.clone() })
    }

    /// One row for each sample.
    pub fn features(&self) -> &Features {
        &self.features
    }

    /// One label for each sample.
    pub fn labels(&self) -> &[f64] {
        &self.labels
    }

    pub(crate) fn sample_weight(&self, row: usize) -> f64 {
        self.sample_weights.as_ref().map_or(1.0, |weights| weights[row])
    }

    /// The same samples, with other labels.
    pub(crate) fn with_labels(&self, labels: Vec<f64>) -> Self {
        Self { labels, ..self.clone() }
    }

    /// The same samples, described by other features.
    pub(crate) fn with_features(&self, features: Features) -> Self {
        Self { features, ..self.clone() }
    }
}
