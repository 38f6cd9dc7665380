//! A linear model's loss and gradient on some rows.

use std::sync::{Arc, Mutex};

use burn::tensor::{DType, Device, Tensor};
use nys_core::Space;
use nys_core::internal::host::to_host;
use nys_optim::{Evaluation, Objective};

use crate::config::LinearModelConfig;
use crate::coordinates::{Coordinates, ModelWeights};
use crate::dataset::Dataset;
use crate::error::{Error, Result};
use crate::features::matrix::Features;
use crate::features::sweep::{RowRun, RowRunFn, Rows, Sweep};
use crate::kernel::Kernel;
use crate::labels::Labels;
use crate::loss::LinearLoss;
use crate::model::LinearModel;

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
    pub(super) last: Mutex<Option<LastPass>>,
}

/// The weights of the last full gradient, with each row's Hessian terms there.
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
        let ModelWeights { weights, intercepts } = self.raw(weights)?;
        Ok(LinearModel::new(self.loss, self.labels.clone(), weights, intercepts, self.kernel.clone()))
    }

    /// The loss of `rows` at the last `outputs` vectors of `raw`, and the gradient there less that at
    /// any vectors before them. `terms` gets what each row's Hessian is made of.
    pub(super) fn evaluate(
        &self,
        raw: &ModelWeights,
        rows: Rows,
        terms: &mut [f64],
    ) -> nys_core::Result<Evaluation> {
        let (outputs, share) = (self.coordinates.outputs, 1.0 / rows.len() as f64);
        let inputs = raw.intercepts.len();
        let each = |RowRun { rows, scores, coefficients }: RowRun| {
            let mut total = 0.0;
            if let [intercept] = raw.intercepts[..] {
                // One score for each row is the common case, and the one with the least else to do.
                for ((&row, score), coefficient) in rows.iter().zip(scores).zip(coefficients) {
                    let weight = share * self.data.sample_weight(row);
                    let (loss, slope, second) =
                        self.loss.at_single_score(*score + intercept, self.targets[row]);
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
        let sweep = Sweep { rows, vectors: &raw.weights, inputs, outputs, allows_f32: false };
        let (loss, gradient) = self.sweep(&sweep, terms, &each)?;
        Ok(Evaluation { loss, gradient: gradient.reshape([-1]) })
    }

    /// The loss, and the sums as flat gradients, `[vectors, dim]`.
    pub(super) fn sweep(
        &self,
        sweep: &Sweep,
        terms: &mut [f64],
        each: &dyn RowRunFn,
    ) -> nys_core::Result<(f64, Tensor<2>)> {
        let sums = self.data.features().sweep(sweep, terms, each)?;
        let flat = self
            .coordinates
            .flatten_gradients(ModelWeights { weights: sums.vectors, intercepts: sums.coefficients });
        let shape = [flat.len() / self.space.dim(), self.space.dim()];
        Ok((sums.loss, self.space.tensor(flat, shape)))
    }

    pub(super) fn raw<const D: usize>(&self, vectors: &Tensor<D>) -> nys_core::Result<ModelWeights> {
        self.space.check("weight vector", vectors)?;
        Ok(self.coordinates.to_raw(to_host(vectors.clone())?))
    }

    pub(super) fn listed<'a>(&self, batch: &'a [usize]) -> nys_core::Result<Rows<'a>> {
        if batch.is_empty() || batch.iter().any(|&row| row >= self.samples()) {
            return Err(nys_core::Error::Data(format!("a batch must list rows below {}", self.samples())));
        }
        Ok(Rows::Listed(batch))
    }
}
