//! The variables that the optimizer sees.
//!
//! A model scores `z = w'x + b`. The optimizer works on `u` and `c`, with `w = scale * u` and
//! `b = intercept_scale * c - w'mean`. The objective is the same, but large features no longer dwarf small ones,
//! shifted ones no longer mimic the intercept, and a strong penalty no longer dwarfs it. The data is not copied.

use crate::data::features::matrix::{Features, LARGE};
use crate::math::vectors::inner;
use crate::objective::mean_loss::ModelWeights;

/// A flat vector holds `outputs` rows of weights, then `outputs` intercepts if there are any.
#[derive(Debug, Clone)]
pub(crate) struct Coordinates {
    pub columns: usize,
    pub outputs: usize,
    pub intercept: bool,
    /// Whether a sketch may use f32.
    pub well_scaled: bool,
    scales: Option<Vec<f64>>,
    means: Option<Vec<f64>>,
    intercept_scale: f64,
}

impl Coordinates {
    /// Without `rescale`, the optimizer sees the model's own weights.
    pub fn new(
        features: &Features,
        outputs: usize,
        intercept: bool,
        l2: f64,
        rescale: bool,
    ) -> nys_core::Result<Self> {
        let (columns, well_scaled) = (features.columns(), features.is_within(LARGE));
        let intercept_scale = if rescale { l2.sqrt().max(1.0) } else { 1.0 };
        let mut coordinates =
            Self { columns, outputs, intercept, well_scaled, scales: None, means: None, intercept_scale };
        if well_scaled && !intercept {
            return Ok(coordinates);
        }
        let (means, squares) = features.moments()?;
        let large = |spreads: &[f64]| spreads.iter().any(|&spread| spread > LARGE * LARGE);
        coordinates.well_scaled = !large(&squares);
        let variance = |(mean, square): (&f64, &f64)| (square - mean * mean).max(0.0);
        let spreads = if intercept { means.iter().zip(&squares).map(variance).collect() } else { squares };
        if rescale && large(&spreads) {
            coordinates.scales = Some(spreads.iter().map(|spread| spread.sqrt().max(1.0).recip()).collect());
        }
        if intercept {
            coordinates.means = rescale.then_some(means);
        }
        Ok(coordinates)
    }

    pub fn dim(&self) -> usize {
        self.outputs * (self.columns + usize::from(self.intercept))
    }

    /// The model's weights for each of the flat vectors in `flat`.
    pub fn to_raw(&self, flat: Vec<f64>) -> ModelWeights {
        let mut raw =
            ModelWeights { intercepts: vec![0.0; flat.len() / self.dim() * self.outputs], weights: flat };
        if self.intercept {
            let vectors =
                || raw.weights.chunks(self.dim()).map(|vector| vector.split_at(self.outputs * self.columns));
            raw = ModelWeights {
                weights: vectors().flat_map(|(weights, _)| weights).copied().collect(),
                intercepts: vectors().flat_map(|(_, intercepts)| intercepts).copied().collect(),
            };
        }
        for (weights, intercept) in raw.weights.chunks_mut(self.columns).zip(&mut raw.intercepts) {
            self.scale(weights, |weight, scale| weight * scale);
            *intercept *= self.intercept_scale;
            *intercept -= self.means.as_ref().map_or(0.0, |means| inner(weights, means));
        }
        raw
    }

    /// The flat vector for the model's weights.
    pub fn flatten_weights(&self, mut raw: ModelWeights) -> Vec<f64> {
        for (weights, intercept) in raw.weights.chunks_mut(self.columns).zip(&mut raw.intercepts) {
            *intercept += self.means.as_ref().map_or(0.0, |means| inner(weights, means));
            *intercept /= self.intercept_scale;
            self.scale(weights, |weight, scale| weight / scale);
        }
        self.join(raw)
    }

    /// The flat gradients for gradients in the model's weights: the transpose of `to_raw`.
    pub fn flatten_gradients(&self, mut raw: ModelWeights) -> Vec<f64> {
        for (weights, intercept) in raw.weights.chunks_mut(self.columns).zip(&mut raw.intercepts) {
            if let Some(means) = &self.means {
                weights.iter_mut().zip(means).for_each(|(weight, mean)| *weight -= *intercept * mean);
            }
            *intercept *= self.intercept_scale;
            self.scale(weights, |weight, scale| weight * scale);
        }
        self.join(raw)
    }

    /// The share of the l2 strength that each flat weight bears, unless all bear the whole.
    pub fn penalty_shares(&self) -> Option<Vec<f64>> {
        (self.intercept || self.scales.is_some()).then(|| {
            let mut weights = vec![1.0; self.columns];
            self.scale(&mut weights, |_, scale| scale * scale);
            self.join(ModelWeights {
                weights: weights.repeat(self.outputs),
                intercepts: vec![0.0; self.outputs],
            })
        })
    }

    /// The length that a flat gradient has in the model's own weights, without its intercepts.
    pub fn raw_length(&self, mut flat: Vec<f64>) -> f64 {
        flat.truncate(self.outputs * self.columns);
        flat.chunks_mut(self.columns).for_each(|weights| self.scale(weights, |slope, scale| slope / scale));
        inner(&flat, &flat).sqrt()
    }

    /// Whether the optimizer sees the model's own weights, and no intercept.
    pub fn is_plain(&self) -> bool {
        !self.intercept && self.scales.is_none()
    }

    fn scale(&self, weights: &mut [f64], f: impl Fn(f64, f64) -> f64) {
        if let Some(scales) = &self.scales {
            weights.iter_mut().zip(scales).for_each(|(weight, &scale)| *weight = f(*weight, scale));
        }
    }

    fn join(&self, raw: ModelWeights) -> Vec<f64> {
        if !self.intercept {
            return raw.weights;
        }
        let vectors =
            raw.weights.chunks(self.outputs * self.columns).zip(raw.intercepts.chunks(self.outputs));
        vectors.flat_map(|(weights, intercepts)| weights.iter().chain(intercepts)).copied().collect()
    }
}
