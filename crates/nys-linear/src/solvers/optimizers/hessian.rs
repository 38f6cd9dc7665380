//! A linear model's curvature products.

use std::sync::Arc;

use burn::tensor::Tensor;
use nys_core::{Curvature, Space};
use nys_optim::Objective;

use super::linear_objective::LinearObjective;
use crate::data::features::sweep::{RowRun, Rows, Sweep};
use crate::loss::hessian_times;

/// The vectors of one pass hold at most this many numbers: each thread keeps several copies of them.
const PASS_NUMBERS: usize = 1 << 19;

/// `X' D X`, averaged over some rows.
pub(super) struct Hessian<'a> {
    pub objective: &'a LinearObjective,
    pub listed: Option<Vec<usize>>,
    /// What each row's `D` is made of, `[rows, outputs]`.
    pub hessian_terms: Arc<Vec<f64>>,
    pub allows_f32: bool,
}

impl Curvature for Hessian<'_> {
    fn space(&self) -> Space {
        self.objective.space.clone()
    }

    fn apply(&mut self, block: Tensor<2>) -> nys_core::Result<Tensor<2>> {
        self.objective.space.check("block", &block)?;
        if block.dims()[0] == 0 {
            return Ok(block);
        }
        let parts = block.split((PASS_NUMBERS / self.objective.space.dim()).max(1), 0);
        Ok(Tensor::cat(
            parts.into_iter().map(|part| self.multiply(part)).collect::<nys_core::Result<_>>()?,
            0,
        ))
    }
}

impl Hessian<'_> {
    fn multiply(&self, block: Tensor<2>) -> nys_core::Result<Tensor<2>> {
        let LinearObjective { task, coordinates, features, .. } = self.objective;
        let data = &task.problem.data;
        let raw = self.objective.raw(&block)?;
        let rows = self.listed.as_deref().map_or(Rows::all(self.objective.samples()), Rows::Listed);
        let (outputs, share, count) = (coordinates.outputs, 1.0 / rows.len() as f64, raw.intercepts.len());
        let each = |RowRun { rows, scores, coefficients }: RowRun| {
            if let [intercept] = raw.intercepts[..] {
                for ((&row, score), coefficient) in rows.iter().zip(scores).zip(coefficients) {
                    *coefficient =
                        share * data.sample_weight(row) * self.hessian_terms[row] * (*score + intercept);
                }
                return 0.0;
            }
            for ((&row, scores), results) in
                rows.iter().zip(scores.chunks_mut(count)).zip(coefficients.chunks_mut(count))
            {
                scores.iter_mut().zip(&raw.intercepts).for_each(|(score, intercept)| *score += intercept);
                hessian_times(
                    &self.hessian_terms[row * outputs..][..outputs],
                    share * data.sample_weight(row),
                    scores,
                    results,
                );
            }
            0.0
        };
        let sweep =
            Sweep { rows, vectors: &raw.weights, inputs: count, outputs: count, allows_f32: self.allows_f32 };
        Ok(self.objective.gradients(features.sweep(&sweep, &mut [], &each)?))
    }
}
