//! The public methods of `NysNewtonCg`.

use std::ops::ControlFlow;

use burn::module::Module;
use burn::tensor::Tensor;
use nys_core::internal::checks::check_count;
use nys_core::{Result, Seed};

use super::config::NysNewtonCgConfig;
use super::state::NewtonState;
use crate::module::batches::Batches;
use crate::module::loss::Loss;
use crate::module::parts::{Part, PartSource, TYPICAL_BATCH};
use crate::whole_model::objective::Objective;
use crate::whole_model::progress::repeat;
use crate::whole_model::report::{Report, StepError, StepResult};
use crate::whole_model::store::{StateStore, record_methods};
use crate::whole_model::stream::Stream;

/// Self-tuning prices the data that a closure captures at this many samples.
const TYPICAL_FULL_BATCH: usize = 8 * TYPICAL_BATCH;

/// Damped Newton steps with a line search, so there is no learning rate.
///
/// Each step solves `(H + mu I) p = -gradient` by conjugate gradients, which get a sketch as their
/// preconditioner once they turn slow. `mu` follows the Levenberg-Marquardt rule, rises on negative
/// curvature, and is zero for a loss that is known to be strongly convex.
///
/// ```
/// use burn::{module::Param, tensor::{Device, Tensor}};
/// use nys_optim::NysNewtonCgConfig;
///
/// // Rosenbrock's valley.
/// let mut point = Param::<Tensor<1>>::from_data([-1.2, 1.0], &Device::default().autodiff());
/// let mut optim = NysNewtonCgConfig::new().init();
/// for _ in 0..60 {
///     (point, _) = optim.step(point, |point| {
///         let (x, y) = (point.val().narrow(0, 0, 1), point.val().narrow(0, 1, 1));
///         (x.clone() - 1.0).square() + (y - x.square()).square() * 100.0
///     })?;
/// }
/// assert!((point.val() - 1.0).abs().max().into_scalar::<f32>() < 1e-3);
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
#[derive(Debug, Clone)]
pub struct NysNewtonCg {
    config: NysNewtonCgConfig,
    store: StateStore<NewtonState>,
}

impl NysNewtonCgConfig {
    /// The optimizer.
    pub fn init(&self) -> NysNewtonCg {
        NysNewtonCg { config: self.clone(), store: StateStore::default() }
    }
}

record_methods!(NysNewtonCg);

impl NysNewtonCg {
    /// One step on the data that `loss` captures.
    ///
    /// `loss` is called many times. It must use the module that it is given, and return a
    /// `Tensor<1>` or a [`Loss`].
    pub fn step<M: Module, L: Into<Loss>>(
        &mut self,
        model: M,
        mut loss: impl FnMut(&M) -> L,
    ) -> StepResult<M> {
        let data = PartSource::single(vec![Part { batch: (), samples: TYPICAL_FULL_BATCH, device: None }]);
        self.step_on(model, data, |model, ()| loss(model).into())
    }

    /// Steps on all of `data`, whose batches it holds, until there is a reason to stop. On an error,
    /// model and state are those after the last whole step.
    pub fn fit<M: Module, B: Clone, L: Into<Loss>>(
        &mut self,
        model: M,
        data: &(impl Batches<Batch = B> + ?Sized),
        max_epochs: usize,
        mut loss: impl FnMut(&M, &B) -> L,
    ) -> StepResult<M> {
        if let Err(error) = check_count("max_epochs", max_epochs) {
            return Err(StepError::new(model, error));
        }
        // A loader may give other batches in each pass, and the line search needs one function.
        let load =
            |copy: Box<dyn Batches<Batch = B> + '_>| copy.pass(Seed::new(0)).collect::<Result<Vec<_>>>();
        let held = match data.independent_copy().map(load).transpose() {
            Ok(held) => held,
            Err(error) => return Err(StepError::new(model, error)),
        };
        repeat(model, max_epochs, |model| {
            let source = held.as_ref().map_or_else(|| PartSource::new(data), PartSource::new);
            self.step_on(model, source, |model, batch| loss(model, batch).into())
        })
    }

    /// Steps on `objective` from `weights`, `[dim]`, until there is a reason to stop. `observe` sees
    /// each step's result, and may end the run.
    pub fn minimize(
        &mut self,
        objective: &impl Objective,
        weights: Tensor<1>,
        max_epochs: usize,
        observe: impl FnMut(&Tensor<1>, &Report) -> ControlFlow<()>,
    ) -> Result<(Tensor<1>, Report)> {
        let (config, mut known) = (&self.config, None);
        self.store.minimize(
            config.checked()?,
            objective,
            weights,
            max_epochs,
            observe,
            |state, problem, weights| {
                // One seed for the whole run, so that a step can start from the last one's gradient.
                let seed = problem.seed(Stream::FullPass, 0);
                let start = known.take().map_or_else(|| problem.full_gradient(&weights, seed), Ok)?;
                let (point, report) = state.step(config, problem, start, seed)?;
                Ok((known.insert(point).weights.clone(), report))
            },
        )
    }

    /// Goes on with another regularisation strength, and with the sketch that it has: the strength only shifts that.
    pub fn set_l2(&mut self, l2: f64) -> Result<()> {
        let config = self.config.clone().with_l2(l2);
        config.validate()?;
        if let Some(state) = self.store.live_mut() {
            state.tuner.shift(&config.shared, l2)?;
            state.counters.restart();
        }
        self.config = config;
        Ok(())
    }

    fn step_on<'a, M: Module, B: Clone>(
        &mut self,
        model: M,
        data: PartSource<'a, B>,
        loss: impl FnMut(&M, &B) -> Loss + 'a,
    ) -> StepResult<M> {
        let config = &self.config;
        self.store.on_module(config.checked(), model, data, loss, |state, problem, weights| {
            // The closure may have changed since the last step, so nothing is known of it.
            problem.objective.learn_from_full_gradients(&weights)?;
            let seed = problem.seed(Stream::FullPass, state.counters.steps);
            let start = problem.full_gradient(&weights, seed)?;
            let (point, report) = state.step(config, problem, start, seed)?;
            problem
                .objective
                .settle_statistics(&point.weights, problem.seed(Stream::BatchNoise, report.epochs))?;
            Ok((point.weights, report))
        })
    }
}
