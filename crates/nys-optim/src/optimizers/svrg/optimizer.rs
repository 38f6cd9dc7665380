//! The public methods of `NysSvrg`.

use std::ops::ControlFlow;

use burn::module::Module;
use burn::optim::LearningRate;
use burn::tensor::Tensor;
use nys_core::Result;
use nys_core::internal::checks::check_count;

use super::config::NysSvrgConfig;
use super::on_data::Steps;
use super::state::SvrgState;
use crate::module::batches::Batches;
use crate::module::loss::Loss;
use crate::module::nested_passes::NestedPasses;
use crate::module::parts::PartSource;
use crate::whole_model::objective::Objective;
use crate::whole_model::progress::repeat;
use crate::whole_model::report::{Report, StepError, StepResult};
use crate::whole_model::store::{StateStore, record_methods};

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
    pub(crate) store: StateStore<SvrgState>,
}

/// How far a call goes.
#[derive(Clone, Copy)]
enum Span {
    Steps(usize),
    /// To the end of an epoch, on data that `fit` keeps for all its epochs.
    EpochOfFit,
}

impl NysSvrgConfig {
    /// The optimizer.
    pub fn init(&self) -> NysSvrg {
        NysSvrg { config: self.clone(), store: StateStore::default() }
    }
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
        let data = &NestedPasses::new(data);
        let epoch = |model| self.steps_over(lr, model, data, Span::EpochOfFit, &mut loss);
        match check_count("max_epochs", max_epochs) {
            Ok(()) => repeat(model, max_epochs, epoch),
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
    /// goes on with the samples that were not used.
    ///
    /// A `DataLoader` cannot go on with its shuffle. So each call reads the next range of its data set, and shuffles
    /// within that. If the data set is sorted, shuffle it once first, with Burn's `ShuffledDataset`.
    pub fn steps<M: Module, B: Clone, L: Into<Loss>>(
        &mut self,
        lr: LearningRate,
        model: M,
        data: &(impl Batches<Batch = B> + ?Sized),
        count: usize,
        loss: impl FnMut(&M, &B) -> L,
    ) -> StepResult<M> {
        self.steps_over(lr, model, &NestedPasses::new(data), Span::Steps(count), loss)
    }

    fn steps_over<M: Module, B: Clone, L: Into<Loss>>(
        &mut self,
        lr: LearningRate,
        model: M,
        data: &impl Batches<Batch = B>,
        span: Span,
        mut loss: impl FnMut(&M, &B) -> L,
    ) -> StepResult<M> {
        let config = &self.config;
        let (source, count, reshuffles) = match span {
            Span::Steps(count) => (PartSource::for_one_call(data), count, false),
            Span::EpochOfFit => (PartSource::new(data), usize::MAX, true),
        };
        let settings = check_count("count", count).and(config.checked(lr));
        let loss = |model: &M, batch: &B| loss(model, batch).into();
        self.store.on_module(settings, model, source, loss, |state, problem, weights| {
            Steps { config, problem, lr, data, count, reshuffles }.take(state, weights)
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
        self.store.minimize(
            config.checked(lr)?,
            objective,
            weights,
            max_epochs,
            observe,
            |state, problem, weights| {
                state.attach(problem, &weights)?;
                state.steps(config, problem, lr, weights, usize::MAX)
            },
        )
    }

    /// One step on a batch whose training pass Burn's `Learner` has run.
    #[cfg(feature = "train")]
    pub(crate) fn step_parts<'a, M: Module, B: Clone>(
        &mut self,
        lr: LearningRate,
        model: M,
        data: PartSource<'a, B>,
        batch: Vec<crate::module::parts::Part<B>>,
        loss: impl FnMut(&M, &B) -> Loss + 'a,
    ) -> StepResult<M> {
        let (config, samples) = (&self.config, batch.iter().map(|part| part.samples).sum());
        self.store.on_module(config.checked(lr), model, data, loss, |state, problem, weights| {
            problem.objective.trained_elsewhere(None);
            state.attach(problem, &weights)?;
            state.run(config, problem, lr, weights, std::iter::once(Ok((batch, samples))))
        })
    }
}
