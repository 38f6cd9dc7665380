//! A linear model's loss and gradient on some rows.

use std::sync::{Arc, Mutex};

use burn::tensor::{DType, Device, Tensor};
use nys_core::Space;
use nys_core::internal::host::to_host;
use nys_optim::{Evaluation, Objective};

use crate::config::LinearModelConfig;
use crate::data::features::matrix::Features;
use crate::data::features::sweep::{Rows, Sums};
use crate::error::Result;
use crate::model::linear_model::LinearModel;
use crate::objective::mean_loss::{ModelWeights, Notes};
use crate::objective::task::Task;
use crate::solvers::optimizers::coordinates::Coordinates;

/// The [`Objective`] of a linear model, for use with any optimizer of `nys-optim`.
/// [`LinearModelConfig::objective`] builds one.
///
/// Its flat weights may be rescaled: [`model`](Self::model) turns them into the data's own scale.
/// They are f64 where the passes over the data run in f64 and the device's f64 works, and f32 elsewhere.
#[derive(Debug)]
pub struct LinearObjective {
    pub(crate) task: Task,
    /// Where the passes run.
    pub(super) features: Features,
    pub(crate) coordinates: Coordinates,
    pub(crate) batch_size: usize,
    pub(crate) space: Space,
    pub(super) tolerance: f64,
    pub(super) last: Mutex<Option<LastPass>>,
    /// The weights and the l2 strength of the last bound that took a pass, and that bound.
    pub(super) last_bound: Mutex<Option<(ModelWeights, f64, f64)>>,
}

/// The weights of the last full gradient, with each row's Hessian terms there.
type LastPass = (ModelWeights, Arc<Vec<f64>>);

impl LinearObjective {
    pub(crate) fn new(config: &LinearModelConfig, task: Task, device: &Device) -> Result<Self> {
        let problem = &task.problem;
        let coordinates = Coordinates::new(
            problem.features(),
            problem.outputs,
            problem.intercept,
            config.l2,
            config.rescales(),
        )?;
        let features = task.features.placed(device);
        let wide = Space::new(coordinates.dim(), DType::F64, device)?;
        let is_wide = features.is_exact() && wide.verify().is_ok();
        Ok(Self {
            batch_size: config.batch_size.unwrap_or_else(|| config.automatic_batch_size(&features)),
            space: if is_wide { wide } else { Space::new(coordinates.dim(), DType::F32, device)? },
            tolerance: config.tolerance,
            last: Mutex::new(None),
            last_bound: Mutex::new(None),
            task,
            features,
            coordinates,
        })
    }

    /// Where its flat weights live. `space().zeros()` is the usual start.
    pub fn space(&self) -> &Space {
        &self.space
    }

    /// The model with these flat `weights`.
    pub fn model(&self, weights: &Tensor<1>) -> Result<LinearModel> {
        Ok(self.task.model(self.raw(weights)?))
    }

    /// The flat weights of `model`.
    pub(crate) fn flat(&self, model: ModelWeights) -> Tensor<1> {
        self.space.tensor(self.coordinates.flatten_weights(model), [self.space.dim()])
    }

    /// The loss of `rows` at the last `outputs` vectors of `raw`, and the gradient there less that at
    /// any vectors before them. `terms` gets what each row's Hessian is made of.
    pub(super) fn evaluate(
        &self,
        raw: &ModelWeights,
        rows: Rows,
        terms: &mut [f64],
    ) -> nys_core::Result<Evaluation> {
        let sums = self.task.problem.sums(&self.features, raw, rows, Notes::HessianTerms(terms), false)?;
        Ok(Evaluation { loss: sums.loss, gradient: self.gradients(sums).reshape([-1]) })
    }

    /// A pass's sums as flat gradients, `[vectors, dim]`.
    pub(super) fn gradients(&self, sums: Sums) -> Tensor<2> {
        let raw = ModelWeights { weights: sums.vectors, intercepts: sums.coefficients };
        let flat = self.coordinates.flatten_gradients(raw);
        let shape = [flat.len() / self.space.dim(), self.space.dim()];
        self.space.tensor(flat, shape)
    }

    pub(crate) fn raw<const D: usize>(&self, vectors: &Tensor<D>) -> nys_core::Result<ModelWeights> {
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
