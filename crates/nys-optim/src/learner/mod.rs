//! `NysSgd` and `NysSvrg` under Burn's `Learner`.
//!
//! The `Learner` hands its optimizer only gradients, while curvature needs the batch. So the model
//! is wrapped: its training step notes each batch, and its `optimize` hook steps on the noted ones.

mod checkpoint;
mod model;
mod replicas;

use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use burn::data::dataloader::DataLoader;
use burn::module::Module;
use burn::optim::ModuleOptimizer;
use burn::optim::lr_scheduler::module_lr_scheduler::ModuleLrScheduler;
use burn::train::{InferenceStep, Interrupter, ItemLazy, Learner};
use nys_core::{Error, Result};

use crate::module::{Layout, Leaves, Part, Source};
use crate::objective::mean;
use crate::sgd::TYPICAL_BATCH;
use crate::{Evaluation, Loss, NysSgd, NysSvrg, Report, StepError, StepResult};
use checkpoint::Carrier;
pub use model::NysModel;
use replicas::Replicas;

type Closure<M, B, O> = Box<dyn Fn(&M, &B) -> (Loss, O) + Send + Sync>;

/// Builds a Burn `Learner` that trains with [`NysSgd`] or [`NysSvrg`].
///
/// The closure takes the place of the model's `TrainStep`: it returns the batch's [`Loss`], and the
/// output that the metrics read. Batches that the `Learner` joins into one step, from several devices
/// or by accumulation, are averaged by their samples, for gradients and for curvature alike.
///
/// ```
/// # use burn::data::{dataloader::{DataLoaderBuilder, batcher::Batcher}, dataset::InMemDataset};
/// # use burn::{nn::{Linear, LinearConfig}, prelude::*};
/// use burn::train::{InferenceStep, RegressionOutput, SupervisedTraining};
/// use nys_optim::{Loss, NysLearner, NysSgdConfig};
///
/// # #[derive(Module, Debug)]
/// # struct Line { linear: Linear }
/// # impl InferenceStep for Line {
/// #     type Input = Tensor<2>;
/// #     type Output = RegressionOutput;
/// #     fn step(&self, x: Tensor<2>) -> RegressionOutput {
/// #         let (output, targets) = (self.linear.forward(x.clone()), x * 3.0);
/// #         RegressionOutput::new((output.clone() - targets.clone()).square().mean(), output, targets)
/// #     }
/// # }
/// # struct Stack;
/// # impl Batcher<f32, Tensor<2>> for Stack {
/// #     fn batch(&self, items: Vec<f32>, device: &Device) -> Tensor<2> {
/// #         Tensor::<1>::from_floats(&items[..], device).reshape([-1, 1])
/// #     }
/// # }
/// # let device = Device::default().autodiff();
/// # let model = Line { linear: LinearConfig::new(1, 1).init(&device) };
/// # let items = InMemDataset::new([-1.0, 0.0, 1.0, 2.0].repeat(10));
/// # let train = DataLoaderBuilder::new(Stack).batch_size(4).set_device(device).build(items);
/// # let (valid, folder) = (train.clone(), std::env::temp_dir().join(format!("nys-{}", std::process::id())));
/// let training = SupervisedTraining::new(&folder, train, valid).num_epochs(3);
/// # let training = training.with_application_logger(None);
/// let learner = NysLearner::sgd(NysSgdConfig::new().init(), |model: &Line, batch: &Tensor<2>| {
///     let output = model.step(batch.clone());
///     (Loss::squared_error(output.output.clone(), output.targets.clone()), output)
/// })
/// .init(model, 1.0, training.interrupter());
/// let (model, report) = training.launch(learner).model.finish()?;
/// assert!(report.loss < 1e-3);
/// # let _ = std::fs::remove_dir_all(folder);
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
pub struct NysLearner<M, B, O> {
    method: Method,
    data: Option<Arc<dyn DataLoader<B>>>,
    loss: Closure<M, B, O>,
    replicas: Option<usize>,
}

#[derive(Clone)]
enum Method {
    Sgd(NysSgd),
    Svrg(NysSvrg),
}

impl<M: Module + 'static, B: Clone + Send + 'static, O: ItemLazy + 'static> NysLearner<M, B, O> {
    /// Trains with `optim`. A refresh sketches that step's batch.
    pub fn sgd(optim: NysSgd, loss: impl Fn(&M, &B) -> (Loss, O) + Send + Sync + 'static) -> Self {
        Self { method: Method::Sgd(optim), data: None, loss: Box::new(loss), replicas: None }
    }

    /// Trains with `optim`. Its full gradients and sketches come from `data`, the training loader,
    /// on the model's device.
    pub fn svrg(
        optim: NysSvrg,
        data: Arc<dyn DataLoader<B>>,
        loss: impl Fn(&M, &B) -> (Loss, O) + Send + Sync + 'static,
    ) -> Self {
        Self { method: Method::Svrg(optim), data: Some(data), loss: Box::new(loss), replicas: None }
    }

    /// Gives the number of devices in `ExecutionStrategy::ddp`, which Burn does not tell a model.
    /// No other strategy needs it.
    #[must_use]
    pub fn with_replicas(self, replicas: usize) -> Self {
        Self { replicas: Some(replicas), ..self }
    }

    /// The `Learner`. A failed step stops training through `interrupter`, and shows in
    /// [`NysModel::finish`]. Every parameter gets the scheduler's base rate.
    pub fn init(
        self,
        model: M,
        lr_scheduler: impl Into<ModuleLrScheduler>,
        interrupter: Interrupter,
    ) -> Learner<NysModel<M, B, O>>
    where
        M: InferenceStep + std::fmt::Display,
    {
        let carrier = Carrier::new(self.method);
        let run = Run {
            carrier: carrier.clone(),
            data: self.data,
            loss: self.loss,
            replicas: self.replicas.map(Replicas::new),
            interrupter,
            round: Mutex::new(Round { shards: Vec::new(), before: None }),
            outcome: Mutex::new(Ok(Report::default())),
        };
        Learner::new(NysModel { model, run: Arc::new(run) }, ModuleOptimizer::from(carrier), lr_scheduler)
    }
}

impl<M, B, O> std::fmt::Debug for NysLearner<M, B, O> {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("NysLearner").field("replicas", &self.replicas).finish_non_exhaustive()
    }
}

/// What all copies of the wrapped model share.
struct Run<M, B, O> {
    carrier: Carrier,
    data: Option<Arc<dyn DataLoader<B>>>,
    loss: Closure<M, B, O>,
    replicas: Option<Arc<Replicas>>,
    interrupter: Interrupter,
    round: Mutex<Round<M, B>>,
    /// The last report, or the first error.
    outcome: Mutex<Result<Report>>,
}

/// The training passes since the last step.
struct Round<M, B> {
    shards: Vec<Result<Shard<B>>>,
    /// The model with its running statistics as they were before those passes.
    before: Option<M>,
}

struct Shard<B> {
    part: Part<B>,
    loss: f64,
    /// `[dim]`, for `NysSgd`.
    gradient: Option<burn::tensor::Tensor<1>>,
}

fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

impl<M: Module, B: Clone, O> Run<M, B, O> {
    /// A training pass, on whichever thread and device the `Learner` chose.
    fn note(&self, model: &M, batch: B) -> O {
        lock(&self.round).before.get_or_insert_with(|| model.clone().train());
        // `NysSvrg` needs two gradients under the same dropout masks, and makes both itself.
        let leaves = if self.data.is_some() { Leaves::Constant } else { Leaves::Tracked };
        let flat = Layout::flatten(model);
        let local = flat
            .as_ref()
            .map_or_else(|_| model.clone(), |(layout, weights)| layout.write(model.clone(), weights, leaves));
        let (loss, output) = (self.loss)(&local, &batch);
        let shard = flat.and_then(|(layout, _)| {
            let samples = loss.samples.or(self.data.is_none().then_some(TYPICAL_BATCH)).ok_or_else(|| {
                Error::Data("NysSvrg counts samples to end its epochs: use `Loss::with_samples`".into())
            })?;
            let part = Part { batch, samples, device: Some(layout.space.device().clone()) };
            if leaves == Leaves::Constant {
                return Ok(Shard { part, loss: loss.value()?, gradient: None });
            }
            let found = layout.differentiate(&local, loss)?;
            Ok(Shard { part, loss: found.loss, gradient: Some(found.gradient) })
        });
        lock(&self.round).shards.push(shard);
        output
    }

    /// One step on the noted batches. After a failure the model comes back as it was before them.
    fn step(&self, lr: f64, model: M) -> M {
        let Round { shards, before } =
            std::mem::replace(&mut *lock(&self.round), Round { shards: Vec::new(), before: None });
        let shards = lock(&self.outcome).clone().and(shards.into_iter().collect());
        let result = match shards {
            Ok(shards) => self.step_on(lr, model, shards),
            Err(error) => Err(StepError::new(model, error)),
        };
        match result {
            Ok((model, report)) => {
                *lock(&self.outcome) = Ok(report);
                model
            }
            Err(failure) => {
                self.fail(failure.error.clone());
                let model = failure.into_model();
                before.zip(model.devices().first()).map_or(model, |(before, device)| before.fork(device))
            }
        }
    }

    fn step_on(&self, lr: f64, model: M, mut shards: Vec<Shard<B>>) -> StepResult<M> {
        // Shards arrive in any order, and sums should not depend on it.
        shards.sort_by(|a, b| a.loss.total_cmp(&b.loss));
        let Some(home) = model.devices().into_iter().next() else {
            return Err(StepError::new(model, Error::NoGradient("the model has no parameter")));
        };
        let parts: Vec<Part<B>> = shards.iter().map(|shard| shard.part.clone()).collect();
        let loss = |model: &M, batch: &B| (self.loss)(model, batch).0;
        let data = self.data.as_ref().map(|data| data.to_device(&home));
        let source = data.as_ref().map_or_else(|| Source::single(parts.clone()), Source::new);
        match &mut *self.carrier.method() {
            Method::Svrg(optim) => optim.step_parts(lr, model, source, parts, loss),
            Method::Sgd(optim) => {
                let moved = |shard: Shard<B>| {
                    let gradient = shard.gradient?.to_device(&home.clone().inner());
                    Some(Ok((Evaluation { loss: shard.loss, gradient }, shard.part.samples)))
                };
                match mean(shards.into_iter().filter_map(moved)) {
                    Ok(known) => optim.step_parts(lr, model, source, parts, Some(known), loss),
                    Err(error) => Err(StepError::new(model, error)),
                }
            }
        }
    }

    fn fail(&self, error: Error) {
        let mut outcome = lock(&self.outcome);
        if outcome.is_ok() {
            self.interrupter.stop(Some(&error.to_string()));
            *outcome = Err(error);
        }
    }
}
