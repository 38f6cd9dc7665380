//! The public methods of `NysSgd`.

use std::ops::ControlFlow;

use burn::module::Module;
use burn::optim::LearningRate;
use burn::tensor::Tensor;
use nys_core::Result;

use super::config::NysSgdConfig;
use super::state::SgdState;
use crate::module::batches::Batches;
use crate::module::loss::Loss;
use crate::module::nested_passes::NestedPasses;
use crate::module::parts::{Part, PartSource, TYPICAL_BATCH};
use crate::whole_model::objective::{Evaluation, Objective};
use crate::whole_model::report::{Report, StepResult};
use crate::whole_model::store::{StateStore, record_methods};

/// Stochastic gradient descent behind a Nyström preconditioner:
/// `w -= step * (N + (damping + l2) I)^-1 gradient`.
///
/// ```
/// use burn::{nn::LinearConfig, tensor::{Device, Tensor}};
/// use nys_optim::{Loss, NysSgdConfig};
///
/// let device = Device::default().autodiff();
/// device.seed(0);
/// let mut model = LinearConfig::new(2, 1).init(&device);
/// let x = Tensor::<2>::from_floats([[1.0, 0.0], [0.0, 30.0], [1.0, 30.0], [0.0, 0.0]], &device);
/// let y = x.clone().sum_dim(1);
///
/// let mut optim = NysSgdConfig::new().init();
/// let mut report = Default::default();
/// for _ in 0..50 {
///     (model, report) = optim.step(1.0, model, |model| Loss::squared_error(model.forward(x.clone()), y.clone()))?;
/// }
/// assert!(report.loss < 1e-4);
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
#[derive(Debug, Clone)]
pub struct NysSgd {
    config: NysSgdConfig,
    pub(crate) store: StateStore<SgdState>,
}

impl NysSgdConfig {
    /// The optimizer.
    pub fn init(&self) -> NysSgd {
        NysSgd { config: self.clone(), store: StateStore::default() }
    }
}

record_methods!(NysSgd);

impl NysSgd {
    /// One step on the batch that `loss` captures. A refresh sketches that same batch.
    ///
    /// `loss` may be called many times. It must use the module that it is given, and return a
    /// `Tensor<1>` or a [`Loss`].
    pub fn step<M: Module, L: Into<Loss>>(
        &mut self,
        lr: LearningRate,
        model: M,
        mut loss: impl FnMut(&M) -> L,
    ) -> StepResult<M> {
        let batch = vec![Part { batch: (), samples: TYPICAL_BATCH, device: None }];
        self.step_parts(lr, model, PartSource::single(batch.clone()), batch, None, |model, ()| {
            loss(model).into()
        })
    }

    /// One step on `batch`. A refresh sketches a sample of its own, drawn from `data`.
    pub fn step_sampled<M: Module, B: Clone, L: Into<Loss>>(
        &mut self,
        lr: LearningRate,
        model: M,
        batch: &B,
        data: &(impl Batches<Batch = B> + ?Sized),
        mut loss: impl FnMut(&M, &B) -> L,
    ) -> StepResult<M> {
        let batch = vec![Part { batch: batch.clone(), samples: TYPICAL_BATCH, device: None }];
        let data = NestedPasses::new(data);
        self.step_parts(lr, model, PartSource::for_one_call(&data), batch, None, |model, batch| {
            loss(model, batch).into()
        })
    }

    /// Passes over `objective` from `weights`, `[dim]`, until there is a reason to stop. `observe`
    /// sees each pass's result, and may end the run.
    ///
    /// Each pass ends with a full gradient, to check the tolerance; the automatic step is then
    /// halved if the loss rose. A tolerance of 0 skips both, and reports the batches' mean loss.
    pub fn minimize(
        &mut self,
        lr: LearningRate,
        objective: &impl Objective,
        weights: Tensor<1>,
        max_epochs: usize,
        observe: impl FnMut(&Tensor<1>, &Report) -> ControlFlow<()>,
    ) -> Result<(Tensor<1>, Report)> {
        let config = &self.config;
        self.store.minimize(
            config.checked(lr)?,
            objective,
            weights,
            max_epochs,
            observe,
            |state, problem, weights| state.pass(config, problem, lr, weights),
        )
    }

    /// `known` is the batch's gradient, if its training pass has run elsewhere.
    pub(crate) fn step_parts<'a, M: Module, B: Clone>(
        &mut self,
        lr: LearningRate,
        model: M,
        data: PartSource<'a, B>,
        batch: Vec<Part<B>>,
        known: Option<Evaluation>,
        loss: impl FnMut(&M, &B) -> Loss + 'a,
    ) -> StepResult<M> {
        let (config, samples) = (&self.config, batch.iter().map(|part| part.samples).sum());
        self.store.on_module(config.checked(lr), model, data, loss, |state, problem, weights| {
            if known.is_some() {
                problem.objective.trained_elsewhere(known);
            }
            state.step(config, problem, lr, weights, &(batch, samples))
        })
    }
}
