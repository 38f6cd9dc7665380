//! The penalised objective that the baselines ask for gradients, on host vectors.

use burn::tensor::Tensor;
use faer::Col;
use nys_core::internal::host::to_host;
use nys_core::{Result, Seed};
use nys_linear::LinearObjective;
use nys_optim::{Objective, Sample};

pub(super) type Vector = Col<f64>;

/// An objective with its penalty, on host vectors: for small models these cost less than tensors.
#[derive(Clone, Copy)]
pub(super) struct Oracle<'a> {
    pub objective: &'a LinearObjective,
    pub l2: f64,
}

impl Oracle<'_> {
    const SEED: u64 = 0;

    pub fn tensor(&self, vector: &Vector) -> Tensor<1> {
        self.objective.space().tensor(vector.iter().copied().collect(), [vector.nrows()])
    }

    pub fn gradient(&self, weights: &Vector, batch: &Vec<usize>) -> Result<Vector> {
        let found = self.objective.gradient(&self.tensor(weights), batch, Seed::new(Self::SEED))?;
        Ok(vector(found.gradient)? + weights * self.l2)
    }

    pub fn full_gradient(&self, weights: &Vector) -> Result<Vector> {
        let found = self.objective.full_gradient(&self.tensor(weights), Seed::new(Self::SEED))?;
        Ok(vector(found.gradient)? + weights * self.l2)
    }

    pub fn gradient_change(&self, weights: &Vector, from: &Vector, batch: &Vec<usize>) -> Result<Vector> {
        let found = self.objective.gradient_change(
            &self.tensor(weights),
            &self.tensor(from),
            batch,
            Seed::new(Self::SEED),
        )?;
        Ok(vector(found.gradient)? + (weights - from) * self.l2)
    }

    pub fn hessian_product(
        &self,
        weights: &Vector,
        batch: &Vec<usize>,
        direction: &Vector,
    ) -> Result<Vector> {
        let mut hessian =
            self.objective.curvature(&self.tensor(weights), Sample::Batch(batch), Seed::new(Self::SEED))?;
        Ok(vector(hessian.apply_vector(self.tensor(direction))?)? + direction * self.l2)
    }
}

pub(super) fn vector(tensor: Tensor<1>) -> Result<Vector> {
    Ok(to_host(tensor)?.into_iter().collect())
}

pub(super) fn inner(a: &Vector, b: &Vector) -> f64 {
    a.transpose() * b
}
