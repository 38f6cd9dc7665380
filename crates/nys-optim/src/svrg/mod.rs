//! Nyström-SVRG: the paper's Algorithm 2.

mod state;

use std::ops::ControlFlow;

use burn::module::Module;
use burn::optim::LearningRate;
use burn::tensor::Tensor;
use nys_core::Result;
use nys_core::internal::{check_count, check_size};
use serde::{Deserialize, Serialize};

use crate::memory::Memory;
use crate::module::Source;
use crate::progress::repeat;
use crate::record::record_methods;
use crate::settings::{Settings, shared_settings};
use crate::{Batches, Loss, Objective, Report, StepError, StepResult};
use state::SvrgState;

/// Where an epoch of [`NysSvrg`] ends, and the next one starts.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Default, Serialize, Deserialize)]
#[non_exhaustive]
pub enum Snapshot {
    /// At a uniformly chosen iterate, as in the paper.
    Random,
    /// At the last iterate.
    Last,
    /// At the mean of its second half's iterates, which cancels much of their noise.
    #[default]
    Average,
}

/// Settings of [`NysSvrg`]. Whatever is not set tunes itself.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct NysSvrgConfig {
    #[serde(flatten)]
    shared: Settings,
    auto_step: bool,
    snapshot: Snapshot,
    epoch_steps: Option<usize>,
}

impl Default for NysSvrgConfig {
    fn default() -> Self {
        Self {
            shared: Settings::default(),
            auto_step: true,
            snapshot: Snapshot::default(),
            epoch_steps: None,
        }
    }
}

shared_settings!(NysSvrgConfig {
    /// If true, the default, the learning rate multiplies a step found from the curvature, so pass
    /// 1.0; and an epoch that raises the loss is undone. If false, the rate is the paper's `eta`.
    with_auto_step(auto_step: bool) => auto_step;
    /// Ends each epoch here. Default: [`Snapshot::Average`].
    with_snapshot(snapshot: Snapshot) => snapshot;
    /// Takes this many steps in an epoch (the paper's `l`). Default: one pass over the data.
    with_epoch_steps(steps: usize) => epoch_steps;
});

impl NysSvrgConfig {
    /// The paper's convex setting: 50 sampled columns of the whole data set's curvature in each
    /// epoch, damping 0.1, a random snapshot, and the learning rate as given.
    pub fn paper() -> Self {
        Self { shared: Settings::paper(1), auto_step: false, snapshot: Snapshot::Random, epoch_steps: None }
    }

    /// [`paper`](Self::paper) with the paper's network figures: `log2(parameters)` columns on
    /// `min(6400, samples / 100)` samples, and epochs of 200 steps.
    pub fn paper_network(parameters: usize, samples: usize) -> Self {
        Self {
            shared: Settings::paper_network(parameters, samples, 1),
            epoch_steps: Some(200),
            ..Self::paper()
        }
    }

    /// Names the first invalid setting. Each call of the optimizer checks this too.
    pub fn validate(&self) -> Result<()> {
        self.shared.validate()?;
        check_count("epoch_steps", self.epoch_steps)
    }

    /// The optimizer.
    pub fn init(&self) -> NysSvrg {
        NysSvrg { config: self.clone(), memory: Memory::default() }
    }

    fn checked(&self, lr: LearningRate) -> Result<&Settings> {
        check_size("lr", lr).and(self.validate()).map(|()| &self.shared)
    }
}

/// Variance-reduced gradient descent behind a Nyström preconditioner:
/// `w -= step * (N + (damping + l2) I)^-1 (g_batch(w) - g_batch(snapshot) + g(snapshot))`.
///
/// ```
/// use burn::{nn::LinearConfig, tensor::{Device, Distribution, Tensor}};
/// use nys_optim::{Loss, NysSvrgConfig, Stop};
///
/// let device = Device::default().autodiff();
/// device.seed(0);
/// let model = LinearConfig::new(5, 1).init(&device);
/// let random = |width| Tensor::<2>::random([64, width], Distribution::Default, &device);
/// let data: Vec<_> = (0..16).map(|_| ((random(5), random(1)), 64)).collect();
///
/// let mut optim = NysSvrgConfig::new().with_l2(1e-3).with_convex(true).init();
/// let (model, report) =
///     optim.fit(1.0, model, &data, 50, |model, (x, y)| Loss::squared_error(model.forward(x.clone()), y.clone()))?;
/// assert_eq!(report.stop, Some(Stop::Converged));
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
#[derive(Debug, Clone)]
pub struct NysSvrg {
    config: NysSvrgConfig,
    pub(crate) memory: Memory<SvrgState>,
}

record_methods!(NysSvrg);

impl NysSvrg {
    /// Runs epochs until there is a reason to stop. On an error, model and state are those after
    /// the last whole epoch.
    pub fn fit<M: Module, B: Clone, L: Into<Loss>>(
        &mut self,
        lr: LearningRate,
        model: M,
        data: &(impl Batches<Batch = B> + ?Sized),
        max_epochs: usize,
        mut loss: impl FnMut(&M, &B) -> L,
    ) -> StepResult<M> {
        match check_count("max_epochs", max_epochs) {
            Ok(()) => repeat(model, max_epochs, |model| self.epoch(lr, model, data, &mut loss)),
            Err(error) => Err(StepError::new(model, error)),
        }
    }

    /// Runs to the end of the current epoch.
    ///
    /// `loss` must use the module that it is given, and return a `Tensor<1>` or a [`Loss`].
    pub fn epoch<M: Module, B: Clone, L: Into<Loss>>(
        &mut self,
        lr: LearningRate,
        model: M,
        data: &(impl Batches<Batch = B> + ?Sized),
        loss: impl FnMut(&M, &B) -> L,
    ) -> StepResult<M> {
        self.steps(lr, model, data, usize::MAX, loss)
    }

    /// Takes `count` steps, or fewer if the epoch ends, to checkpoint in mid-epoch say. The next call
    /// skips the batches that were used.
    pub fn steps<M: Module, B: Clone, L: Into<Loss>>(
        &mut self,
        lr: LearningRate,
        model: M,
        data: &(impl Batches<Batch = B> + ?Sized),
        count: usize,
        mut loss: impl FnMut(&M, &B) -> L,
    ) -> StepResult<M> {
        let config = &self.config;
        let settings = check_count("count", count).and(config.checked(lr));
        let loss = |model: &M, batch: &B| loss(model, batch).into();
        self.memory.on_module(settings, model, Source::new(data), loss, |state, problem, weights| {
            state.steps(config, problem, lr, weights, count)
        })
    }

    /// Runs epochs on `objective` from `weights`, `[dim]`, until there is a reason to stop. `observe`
    /// sees each epoch's result, and may end the run.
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
            |state, problem, weights| state.steps(config, problem, lr, weights, usize::MAX),
        )
    }

    /// One step on a batch whose training pass Burn's `Learner` has run.
    #[cfg(feature = "train")]
    pub(crate) fn step_parts<'a, M: Module, B: Clone>(
        &mut self,
        lr: LearningRate,
        model: M,
        data: Source<'a, B>,
        batch: Vec<crate::module::Part<B>>,
        loss: impl FnMut(&M, &B) -> Loss + 'a,
    ) -> StepResult<M> {
        let (config, samples) = (&self.config, batch.iter().map(|part| part.samples).sum());
        self.memory.on_module(config.checked(lr), model, data, loss, |state, problem, weights| {
            problem.objective.trained_elsewhere(None);
            state.attach(problem, &weights)?;
            state.run(config, problem, lr, weights, std::iter::once(Ok((batch, samples))))
        })
    }
}
