//! A linear model as the optimizers see it.

use std::sync::Arc;

use burn::tensor::{DType, Tensor};
use nys_core::internal::host::to_host;
use nys_core::internal::products::dot;
use nys_core::internal::threads::lock;
use nys_core::{Curvature, Seed};
use nys_optim::{Cost, Evaluation, Objective, Pass, Sample};

use super::hessian::Hessian;
use super::linear_objective::LinearObjective;
use crate::data::features::sweep::Rows;
use crate::objective::duality_gap::{excess_bound, excess_bound_from_gradient};

/// A gradient in f32 calls for a proof when it suggests a gap within this many times the tolerance.
const PROMISING: f64 = 100.0;

impl Objective for LinearObjective {
    /// Rows, counted from 0.
    type Batch = Vec<usize>;

    fn samples(&self) -> usize {
        self.task.problem.rows()
    }

    fn batches(&self, seed: Seed) -> Pass<'_, Vec<usize>> {
        // Equal batches: a short last one would take a step that is too long for its noise.
        let (rows, count) = (self.samples(), self.samples().div_ceil(self.batch_size));
        let order = seed.choose(rows, rows);
        Box::new((0..count).map(move |batch| {
            let batch = order[rows * batch / count..rows * (batch + 1) / count].to_vec();
            let samples = batch.len();
            Ok((batch, samples))
        }))
    }

    fn gradient(&self, weights: &Tensor<1>, batch: &Vec<usize>, _: Seed) -> nys_core::Result<Evaluation> {
        self.evaluate(&self.raw(weights)?, self.listed(batch)?, &mut [])
    }

    fn gradient_change(
        &self,
        weights: &Tensor<1>,
        snapshot: &Tensor<1>,
        batch: &Vec<usize>,
        _: Seed,
    ) -> nys_core::Result<Evaluation> {
        let (mut both, now) = (self.raw(snapshot)?, self.raw(weights)?);
        both.weights.extend(now.weights);
        both.intercepts.extend(now.intercepts);
        self.evaluate(&both, self.listed(batch)?, &mut [])
    }

    fn full_gradient(&self, weights: &Tensor<1>, _: Seed) -> nys_core::Result<Evaluation> {
        let (raw, mut terms) = (self.raw(weights)?, vec![0.0; self.samples() * self.coordinates.outputs]);
        let found = self.evaluate(&raw, Rows::all(self.samples()), &mut terms)?;
        *lock(&self.last) = Some((raw, Arc::new(terms)));
        Ok(found)
    }

    fn curvature<'a>(
        &'a self,
        weights: &Tensor<1>,
        sample: Sample<'a, Vec<usize>>,
        seed: Seed,
    ) -> nys_core::Result<Box<dyn Curvature + 'a>> {
        let allows_f32 = matches!(sample, Sample::Random(_)) && self.coordinates.well_scaled;
        let mut listed = match sample {
            Sample::Batch(batch) => self.listed(batch).map(|_| Some(batch.clone()))?,
            Sample::Random(count) if count < self.samples() => {
                Some(seed.choose(self.samples(), count.max(1)))
            }
            Sample::Random(_) | Sample::All => None,
        };
        listed.iter_mut().for_each(|rows| rows.sort_unstable());
        let (raw, outputs) = (self.raw(weights)?, self.coordinates.outputs);
        let last = lock(&self.last);
        let known = last.as_ref().filter(|(at, _)| *at == raw);
        let hessian_terms = match (known, &listed) {
            (Some((_, hessian_terms)), _) => hessian_terms.clone(),
            (None, _) => {
                let rows = listed.as_deref().map_or(Rows::all(self.samples()), Rows::Listed);
                let (mut terms, mut hessian_terms) =
                    (vec![0.0; rows.len() * outputs], vec![0.0; self.samples() * outputs]);
                self.evaluate(&raw, rows.clone(), &mut terms)?;
                for (position, terms) in terms.chunks(outputs).enumerate() {
                    hessian_terms[rows.get(position) * outputs..][..outputs].copy_from_slice(terms);
                }
                Arc::new(hessian_terms)
            }
        };
        Ok(Box::new(Hessian { objective: self, listed, hessian_terms, allows_f32 }))
    }

    fn penalty_shares(&self) -> Option<Tensor<1>> {
        self.coordinates.penalty_shares().map(|shares| self.space.tensor(shares, [self.space.dim()]))
    }

    /// From the gradient alone there is a bound only without an intercept.
    fn excess_bound(&self, gradient: &Tensor<1>, l2: f64) -> nys_core::Result<Option<f64>> {
        let length = self.coordinates.raw_length(to_host(gradient.clone())?);
        Ok((l2 > 0.0 && !self.coordinates.intercept).then(|| length * length / (2.0 * l2)))
    }

    fn excess_bound_at(
        &self,
        weights: &Tensor<1>,
        loss: f64,
        gradient: &Tensor<1>,
        l2: f64,
    ) -> nys_core::Result<Option<f64>> {
        if l2 == 0.0 {
            return Ok(None);
        }
        let (problem, raw) = (&self.task.problem, self.raw(weights)?);
        let length = dot(gradient, gradient)?.sqrt();
        if self.coordinates.is_plain() && self.space.dtype() == DType::F64 {
            return Ok(Some(excess_bound_from_gradient(problem, loss, &raw.weights, length, l2)));
        }
        // Any other gradient is no part of a proof, which then takes a pass on the host. A GPU waits for that only
        // when it can succeed.
        if !self.features.is_exact() && length * length / (2.0 * l2) > PROMISING * self.tolerance * loss {
            return Ok(Some(loss));
        }
        let mut last = lock(&self.last_bound);
        if last.as_ref().is_none_or(|(at, strength, _)| *at != raw || *strength != l2) {
            let point = problem.evaluate(raw)?;
            let excess = excess_bound(problem, &point, l2);
            *last = Some((point.model, l2, excess));
        }
        Ok(last.as_ref().map(|&(_, _, excess)| excess))
    }

    fn cost(&self, _dim: usize) -> Cost {
        let (row, outputs) = (self.features.row_cost(), self.coordinates.outputs as f64);
        Cost::new(row.gradient * outputs, row.product * outputs, row.block_product * outputs)
    }
}
