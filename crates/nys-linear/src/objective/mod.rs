//! A linear model's loss, gradient and curvature in closed form.

mod hessian;

use std::sync::{Arc, Mutex, PoisonError};

use burn::tensor::{DType, Device, Tensor};
use nys_core::internal::to_host;
use nys_core::{Curvature, Seed, Space};
use nys_optim::{Cost, Evaluation, Objective, Pass, Sample};

use crate::coordinates::{Coordinates, Raw};
use crate::features::{Rows, Run, RunFn, Sweep};
use crate::kernel::Kernel;
use crate::labels::Labels;
use crate::{Dataset, Error, Features, LinearLoss, LinearModel, LinearModelConfig, Result};
use hessian::Hessian;

/// The [`Objective`] of a linear model, for use with any optimizer of `nys-optim`.
/// [`LinearModelConfig::objective`] builds one.
///
/// Its flat weights may be rescaled: [`model`](Self::model) turns them into the data's own scale.
/// They are f64 where the device's f64 works, and f32 elsewhere.
#[derive(Debug)]
pub struct LinearObjective {
    pub(crate) data: Dataset,
    pub(crate) targets: Vec<f64>,
    pub(crate) coordinates: Coordinates,
    pub(crate) batch_size: usize,
    pub(crate) space: Space,
    loss: LinearLoss,
    labels: Labels,
    kernel: Option<Kernel>,
    last: Mutex<Option<LastPass>>,
}

/// The weights of the last full gradient, with what each row's loss left there.
type LastPass = (Vec<f64>, Arc<Vec<f64>>);

impl LinearObjective {
    pub(crate) fn new(config: &LinearModelConfig, data: &Dataset, device: &Device) -> Result<Self> {
        let labels = Labels::of(data.labels(), config.loss, config.positive.as_deref())?;
        let kernel = config
            .rbf_gamma
            .map(|gamma| Kernel::new(gamma, data.features(), config.memory_budget))
            .transpose()?;
        let features =
            kernel.as_ref().map_or(Ok(data.features().clone()), |kernel| kernel.features(data.features()))?;
        let coordinates =
            Coordinates::new(&features, labels.outputs(config.loss), config.intercept, config.rescales())?;
        if coordinates.outputs * coordinates.columns > Features::MAX_COLUMNS {
            let Coordinates { outputs, columns, .. } = coordinates;
            return Err(Error::Data(format!(
                "{outputs} classes of {columns} weights are over the limit of {} weights",
                Features::MAX_COLUMNS
            )));
        }
        let wide = Space::new(coordinates.dim(), DType::F64, device)?;
        Ok(Self {
            targets: labels.targets(data.labels(), config.loss)?,
            batch_size: config.batch_size.unwrap_or_else(|| config.automatic_batch_size(&features)),
            data: data.with_features(features.placed(device)),
            space: wide
                .verify()
                .map(|()| wide)
                .or_else(|_| Space::new(coordinates.dim(), DType::F32, device))?,
            loss: config.loss,
            last: Mutex::new(None),
            coordinates,
            labels,
            kernel,
        })
    }

    /// Where its flat weights live. `space().zeros()` is the usual start.
    pub fn space(&self) -> &Space {
        &self.space
    }

    /// The model with these flat `weights`.
    pub fn model(&self, weights: &Tensor<1>) -> Result<LinearModel> {
        let Raw { weights, intercepts } = self.raw(weights)?;
        Ok(LinearModel::new(self.loss, self.labels.clone(), weights, intercepts, self.kernel.clone()))
    }

    /// The loss of `rows` at the last `outputs` vectors of `raw`, and the gradient there less that at
    /// any vectors before them. `notes` gets what each row's loss left.
    fn evaluate(&self, raw: &Raw, rows: Rows, notes: &mut [f64]) -> nys_core::Result<Evaluation> {
        let (outputs, share) = (self.coordinates.outputs, 1.0 / rows.len() as f64);
        let inputs = raw.intercepts.len();
        let each = |Run { rows, scores, coefficients }: Run| {
            let mut total = 0.0;
            if let [intercept] = raw.intercepts[..] {
                // One score for each row is the common case, and the one with the least else to do.
                for ((&row, score), coefficient) in rows.iter().zip(scores).zip(coefficients) {
                    let weight = share * self.data.sample_weight(row);
                    let (loss, slope, second) = self.loss.of_one(*score + intercept, self.targets[row]);
                    (total, *coefficient, *score) = (total + weight * loss, weight * slope, second);
                }
                return total;
            }
            for ((&row, scores), slopes) in
                rows.iter().zip(scores.chunks_mut(inputs)).zip(coefficients.chunks_mut(outputs))
            {
                scores.iter_mut().zip(&raw.intercepts).for_each(|(score, intercept)| *score += intercept);
                let (before, now) = scores.split_at_mut(inputs - outputs);
                let (target, weight) = (self.targets[row], share * self.data.sample_weight(row));
                if !before.is_empty() {
                    self.loss.evaluate(before, target, slopes);
                    before.copy_from_slice(slopes);
                }
                total += weight * self.loss.evaluate(now, target, slopes);
                slopes.iter_mut().zip(before).for_each(|(slope, before)| *slope -= *before);
                slopes.iter_mut().for_each(|slope| *slope *= weight);
            }
            total
        };
        let sweep = Sweep { rows, vectors: &raw.weights, inputs, outputs, rough: false };
        let (loss, gradient) = self.sweep(&sweep, notes, &each)?;
        Ok(Evaluation { loss, gradient: gradient.reshape([-1]) })
    }

    /// The loss, and the sums as flat gradients, `[vectors, dim]`.
    fn sweep(
        &self,
        sweep: &Sweep,
        notes: &mut [f64],
        each: &dyn RunFn,
    ) -> nys_core::Result<(f64, Tensor<2>)> {
        let sums = self.data.features().sweep(sweep, notes, each)?;
        let flat =
            self.coordinates.flatten_gradients(Raw { weights: sums.vectors, intercepts: sums.coefficients });
        let shape = [flat.len() / self.space.dim(), self.space.dim()];
        Ok((sums.loss, self.space.tensor(flat, shape)))
    }

    fn raw<const D: usize>(&self, vectors: &Tensor<D>) -> nys_core::Result<Raw> {
        self.space.check("weight vector", vectors)?;
        Ok(self.coordinates.to_raw(to_host(vectors.clone())?))
    }

    fn listed<'a>(&self, batch: &'a [usize]) -> nys_core::Result<Rows<'a>> {
        if batch.is_empty() || batch.iter().any(|&row| row >= self.samples()) {
            return Err(nys_core::Error::Data(format!("a batch must list rows below {}", self.samples())));
        }
        Ok(Rows::Listed(batch))
    }
}

impl Objective for LinearObjective {
    /// Rows, counted from 0.
    type Batch = Vec<usize>;

    fn samples(&self) -> usize {
        self.targets.len()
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
        let (raw, mut notes) = (self.raw(weights)?, vec![0.0; self.samples() * self.coordinates.outputs]);
        let found = self.evaluate(&raw, Rows::all(self.samples()), &mut notes)?;
        *self.last.lock().unwrap_or_else(PoisonError::into_inner) =
            Some(([raw.weights, raw.intercepts].concat(), Arc::new(notes)));
        Ok(found)
    }

    fn curvature<'a>(
        &'a self,
        weights: &Tensor<1>,
        sample: Sample<'a, Vec<usize>>,
        seed: Seed,
    ) -> nys_core::Result<Box<dyn Curvature + 'a>> {
        let rough = matches!(sample, Sample::Random(_)) && self.coordinates.well_scaled;
        let mut listed = match sample {
            Sample::Batch(batch) => self.listed(batch).map(|_| Some(batch.clone()))?,
            Sample::Random(count) if count < self.samples() => {
                Some(seed.choose(self.samples(), count.max(1)))
            }
            Sample::Random(_) | Sample::All => None,
        };
        listed.iter_mut().for_each(|rows| rows.sort_unstable());
        let (raw, outputs) = (self.raw(weights)?, self.coordinates.outputs);
        let last = self.last.lock().unwrap_or_else(PoisonError::into_inner);
        let known = last.as_ref().filter(|(at, _)| at.iter().eq(raw.weights.iter().chain(&raw.intercepts)));
        let left = match (known, &listed) {
            (Some((_, left)), _) => left.clone(),
            (None, _) => {
                let rows = listed.as_deref().map_or(Rows::all(self.samples()), Rows::Listed);
                let (mut notes, mut left) =
                    (vec![0.0; rows.len() * outputs], vec![0.0; self.samples() * outputs]);
                self.evaluate(&raw, rows.clone(), &mut notes)?;
                for (position, notes) in notes.chunks(outputs).enumerate() {
                    left[rows.get(position) * outputs..][..outputs].copy_from_slice(notes);
                }
                Arc::new(left)
            }
        };
        Ok(Box::new(Hessian { objective: self, listed, left, rough }))
    }

    fn penalty_shares(&self) -> Option<Tensor<1>> {
        self.coordinates.penalty_shares().map(|shares| self.space.tensor(shares, [self.space.dim()]))
    }

    fn excess_bound(&self, gradient: &Tensor<1>, l2: f64) -> nys_core::Result<Option<f64>> {
        let (weights, intercepts) = self.coordinates.gradient_norms(to_host(gradient.clone())?);
        // The penalty makes the loss strongly convex in the weights alone. Moving the intercept to its
        // best value would change their gradient by at most the radius times its own.
        let slope = weights + (self.coordinates.radius + 1.0) * intercepts;
        Ok((l2 > 0.0).then(|| slope * slope / (2.0 * l2)))
    }

    fn cost(&self, _dim: usize) -> Cost {
        let (row, outputs) = (self.data.features().row_cost(), self.coordinates.outputs as f64);
        Cost::new(row.gradient * outputs, row.product * outputs, row.block_product * outputs)
    }
}
