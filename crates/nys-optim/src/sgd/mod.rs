//! Nyström-SGD: the paper's Algorithm 1.

mod state;

use std::ops::ControlFlow;

use burn::module::Module;
use burn::optim::LearningRate;
use burn::tensor::Tensor;
use nys_core::Result;
use nys_core::internal::{check_decay, check_size};
use serde::{Deserialize, Serialize};

use crate::memory::Memory;
use crate::module::{Part, Source};
use crate::record::record_methods;
use crate::settings::{Settings, shared_settings};
use crate::{Batches, Evaluation, Loss, Objective, Report, StepResult};
use state::SgdState;

/// Self-tuning prices a batch of unknown size at this many samples.
pub(crate) const TYPICAL_BATCH: usize = 128;

/// Settings of [`NysSgd`]. Whatever is not set tunes itself.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct NysSgdConfig {
    #[serde(flatten)]
    shared: Settings,
    auto_step: bool,
    momentum: f64,
    weight_decay: f64,
}

impl Default for NysSgdConfig {
    fn default() -> Self {
        Self { shared: Settings::default(), auto_step: true, momentum: 0.0, weight_decay: 0.0 }
    }
}

shared_settings!(NysSgdConfig {
    /// If true, the default, the learning rate multiplies a step found from the curvature, so pass
    /// 1.0 or a schedule that peaks there; and a bad refresh interval is undone. If false, the rate
    /// is the paper's `eta`.
    with_auto_step(auto_step: bool) => auto_step;
    /// Heavy-ball momentum on the preconditioned gradient. Default: 0.
    with_momentum(momentum: f64) => momentum;
    /// Decoupled weight decay: each step also takes `lr * weight_decay` of the weights. Default: 0.
    with_weight_decay(weight_decay: f64) => weight_decay;
});

impl NysSgdConfig {
    /// The paper's convex setting: 50 sampled columns of the whole data set's curvature, once an
    /// epoch, damping 0.1, and the learning rate as given.
    pub fn paper(steps_per_epoch: usize) -> Self {
        Self { shared: Settings::paper(steps_per_epoch), auto_step: false, ..Self::default() }
    }

    /// The paper's network setting: `log2(parameters)` columns on `min(6400, samples / 100)` samples,
    /// every 200 steps, damping 0.1, and the learning rate as given.
    pub fn paper_network(parameters: usize, samples: usize) -> Self {
        Self {
            shared: Settings::paper_network(parameters, samples, 200),
            auto_step: false,
            ..Self::default()
        }
    }

    /// Names the first invalid setting. Each step checks this too.
    pub fn validate(&self) -> Result<()> {
        self.shared.validate()?;
        check_decay("momentum", self.momentum)?;
        check_size("weight_decay", self.weight_decay)
    }

    /// The optimizer.
    pub fn init(&self) -> NysSgd {
        NysSgd { config: self.clone(), memory: Memory::default() }
    }

    fn checked(&self, lr: LearningRate) -> Result<&Settings> {
        check_size("lr", lr).and(self.validate()).map(|()| &self.shared)
    }
}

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
    pub(crate) memory: Memory<SgdState>,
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
        self.step_parts(lr, model, Source::single(batch.clone()), batch, None, |model, ()| loss(model).into())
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
        self.step_parts(lr, model, Source::new(data), batch, None, |model, batch| loss(model, batch).into())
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
        self.memory.minimize(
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
        data: Source<'a, B>,
        batch: Vec<Part<B>>,
        known: Option<Evaluation>,
        loss: impl FnMut(&M, &B) -> Loss + 'a,
    ) -> StepResult<M> {
        let (config, samples) = (&self.config, batch.iter().map(|part| part.samples).sum());
        self.memory.on_module(config.checked(lr), model, data, loss, |state, problem, weights| {
            if known.is_some() {
                problem.objective.trained_elsewhere(known);
            }
            state.step(config, problem, lr, weights, &(batch, samples))
        })
    }
}
