//! From a solution to a model.

use super::file::Contents;
use super::linear_model::LinearModel;
use crate::data::features::scaling::Scaling;
use crate::math::vectors::accurate_sum;
use crate::objective::mean_loss::ModelWeights;
use crate::objective::task::Task;

impl Task {
    /// The model with these weights of the problem, in the data's own scale.
    pub fn model(&self, ModelWeights { mut weights, mut intercepts }: ModelWeights) -> LinearModel {
        if let Some(Scaling { centres, deviations }) = self.scaling.as_deref() {
            for (weights, intercept) in weights.chunks_mut(deviations.len()).zip(&mut intercepts) {
                weights.iter_mut().zip(deviations).for_each(|(weight, deviation)| *weight /= deviation);
                *intercept = accurate_sum(
                    *intercept,
                    weights.iter().zip(centres).map(|(&weight, &centre)| (weight, -centre)),
                );
            }
        }
        if let Some(computed) = self.features.as_computed() {
            computed.factor.divide(&mut weights, true);
        }
        let origin = &self.problem.data.origin;
        LinearModel::new(Contents {
            loss: self.problem.loss,
            labels: self.labels.clone(),
            weights,
            intercepts,
            kernel: self
                .kernel
                .as_deref()
                .cloned()
                .or_else(|| self.landmarks.as_ref().map(|own| own.landmarks.kernel(own.gamma))),
            columns: self.columns.clone(),
            zero_based: origin.zero_based,
            deviations: self.scaling.as_ref().map(|scaling| scaling.deviations.clone()),
            table: origin.encoding.as_deref().cloned(),
        })
    }
}
