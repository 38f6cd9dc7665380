//! Features with their labels.

use std::sync::Arc;

use crate::data::encoding::Encoding;
use crate::data::features::matrix::Features;
use crate::error::{Error, Result};

/// Samples to fit or to evaluate on.
#[derive(Debug, Clone)]
pub struct Dataset {
    features: Features,
    labels: Arc<Vec<f64>>,
    /// Scaled to a mean of 1.
    sample_weights: Option<Arc<Vec<f64>>>,
    pub(crate) origin: Origin,
}

/// What is known of the file that data came from.
#[derive(Debug, Clone, Default)]
pub(crate) struct Origin {
    /// Whether its indices count from 0.
    pub zero_based: Option<bool>,
    /// A label whose last digits were lost, and where it stands.
    pub rounded_label: Option<String>,
    /// If it is a table.
    pub encoding: Option<Arc<Encoding>>,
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
            labels: Arc::new(labels.into_iter().map(|label| label + 0.0).collect()),
            sample_weights: None,
            origin: Origin::default(),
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
        let sample_weights =
            Some(Arc::new(weights.iter().map(|weight| weight / total * rows as f64).collect()));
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

    /// The labels' variance, with the sample weights. One less a regression's mean squared error over this is its R².
    pub fn label_variance(&self) -> f64 {
        let mean_of = |value: &dyn Fn(f64) -> f64| {
            let terms =
                self.labels.iter().enumerate().map(|(row, &label)| self.sample_weight(row) * value(label));
            terms.sum::<f64>() / self.labels.len() as f64
        };
        // Summed from one of them, equal labels have no variance at all.
        let mean = self.labels[0] + mean_of(&|label| label - self.labels[0]);
        mean_of(&|label| (label - mean).powi(2))
    }

    #[inline(always)]
    pub(crate) fn sample_weight(&self, row: usize) -> f64 {
        self.sample_weights.as_ref().map_or(1.0, |weights| weights[row])
    }

    /// The same samples, with each row's weight multiplied by its `factor`.
    pub(crate) fn reweighted(&self, factor: impl Fn(usize) -> f64) -> Result<Self> {
        let weights: Vec<f64> =
            (0..self.labels.len()).map(|row| self.sample_weight(row) * factor(row)).collect();
        self.with_sample_weights(&weights)
    }

    /// The same samples, described by other features.
    pub(crate) fn with_features(&self, features: Features) -> Self {
        Self { features, ..self.clone() }
    }
}
