//! Noting the `Learner`'s training passes, and stepping on them.

use std::cmp::Ordering;
use std::sync::{Arc, Mutex};

use burn::data::dataloader::DataLoader;
use burn::data::dataset::DatasetError;
use burn::module::Module;
use burn::tensor::{Device, Tensor};
use burn::train::Interrupter;
use nys_core::internal::threads::lock;
use nys_core::{Error, Result};

use super::checkpoint_adapter::{CheckpointAdapter, Method};
use super::replicas::Replicas;
use crate::module::isolate::isolated;
use crate::module::layout::{Layout, Leaves};
use crate::module::loss::Loss;
use crate::module::parts::{Part, PartSource, TYPICAL_BATCH};
use crate::whole_model::finite::unless_overflow;
use crate::whole_model::objective::{Evaluation, mean};
use crate::whole_model::report::{Report, StepError, StepResult};

/// The user's loss, and the output for the metrics.
pub(super) type TrainingPass<M, B, O> = Box<dyn Fn(&M, &B) -> (Loss, O) + Send + Sync>;

type Loader<B> = Arc<dyn DataLoader<B>>;

/// What all copies of the wrapped model share.
pub(super) struct Run<M, B, O> {
    pub adapter: CheckpointAdapter,
    pub data: Option<Loader<B>>,
    /// Copies of `data` for this run's own passes, each with its device and its own workers.
    pub copies: Mutex<Vec<(Device, Loader<B>)>>,
    pub loss: TrainingPass<M, B, O>,
    pub replicas: Option<Arc<Replicas>>,
    pub interrupter: Interrupter,
    pub round: Mutex<Round<M, B>>,
    /// The last report, or the first error.
    pub outcome: Mutex<Result<Report>>,
}

/// The training passes since the last step.
pub(super) struct Round<M, B> {
    shards: Vec<Result<Shard<B>>>,
    /// The model with its running statistics as they were before those passes.
    before: Option<M>,
}

impl<M, B> Default for Round<M, B> {
    fn default() -> Self {
        Self { shards: Vec::new(), before: None }
    }
}

/// One training pass.
struct Shard<B> {
    part: Part<B>,
    /// `None` if it is not finite. The step meets that loss again, and can tell bad data from a step that was
    /// too long.
    loss: Option<f64>,
    /// `[dim]`, for `NysSgd`.
    gradient: Option<Tensor<1>>,
}

/// A copy of `model` with these `weights`, `[dim]`, if it has trainable ones.
pub(super) fn with_weights<M: Module>(model: &M, weights: &Tensor<1>) -> Option<M> {
    let layout = Layout::of(model).ok()?;
    Some(layout.write(model.clone(), &weights.clone().to_device(layout.space.device()), Leaves::Kept))
}

impl<M: Module, B, O> Run<M, B, O> {
    /// Under data-parallel training, `model` with the weights of the last step, which it may have missed.
    pub fn newest(&self, model: &M) -> Option<M> {
        with_weights(model, &self.replicas.as_ref()?.newest_weights()?)
    }
}

impl<M: Module, B: Clone, O> Run<M, B, O> {
    /// A training pass, on whichever thread and device the `Learner` chose.
    pub fn note(&self, model: &M, batch: B) -> O {
        lock(&self.round).before.get_or_insert_with(|| isolated(model));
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
                return Ok(Shard { part, loss: unless_overflow(loss.value())?, gradient: None });
            }
            let found = unless_overflow(layout.differentiate(&local, loss))?;
            let (loss, gradient) = found.map(|found| (found.loss, found.gradient)).unzip();
            Ok(Shard { part, loss, gradient })
        });
        lock(&self.round).shards.push(shard);
        output
    }

    /// One step on the noted batches. After a failure the model comes back as it was before them.
    pub fn step(&self, lr: f64, model: M) -> M {
        let Round { shards, before } = std::mem::take(&mut *lock(&self.round));
        let shards: Result<Vec<Shard<B>>> = lock(&self.outcome).clone().and(shards.into_iter().collect());
        let restored = |model: M| match before.as_ref().zip(model.devices().first()) {
            Some((before, device)) => before.clone().fork(device),
            None => model,
        };
        let result = match shards {
            // A pass that overflowed has spoilt the running statistics.
            Ok(shards) if shards.iter().any(|shard| shard.loss.is_none()) => {
                self.step_on(lr, restored(model), shards)
            }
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
                restored(failure.into_model())
            }
        }
    }

    fn step_on(&self, lr: f64, model: M, mut shards: Vec<Shard<B>>) -> StepResult<M> {
        // Shards arrive in any order, and sums should not depend on it.
        shards.sort_by(|a, b| a.loss.partial_cmp(&b.loss).unwrap_or(Ordering::Equal));
        let Some(home) = model.devices().into_iter().next() else {
            return Err(StepError::new(model, Error::NoGradient("the model has no parameter")));
        };
        let parts: Vec<Part<B>> = shards.iter().map(|shard| shard.part.clone()).collect();
        let loss = |model: &M, batch: &B| (self.loss)(model, batch).0;
        let data = self.own_loader(&home);
        let source = data.as_ref().map_or_else(|| PartSource::single(parts.clone()), PartSource::new);
        match &mut *self.adapter.method() {
            Method::Svrg(optim) => optim.step_parts(lr, model, source, parts, loss),
            Method::Sgd(optim) => {
                let moved = |shard: Shard<B>| {
                    let gradient = shard.gradient?.to_device(&home.clone().inner());
                    Some(Ok((Evaluation { loss: shard.loss?, gradient }, shard.part.samples)))
                };
                let evaluations: Option<Vec<_>> = shards.into_iter().map(moved).collect();
                match evaluations.map(|evaluations| mean(evaluations.into_iter())).transpose() {
                    Ok(known) => optim.step_parts(lr, model, source, parts, known, loss),
                    Err(error) => Err(StepError::new(model, error)),
                }
            }
        }
    }

    fn own_loader(&self, device: &Device) -> Option<Loader<B>> {
        let mut copies = lock(&self.copies);
        if let Some((_, copy)) = copies.iter().find(|(home, _)| home == device) {
            return Some(copy.clone());
        }
        let copy = self.data.as_ref()?.to_device(device);
        copies.push((device.clone(), copy.clone()));
        Some(copy)
    }

    /// The last report, or the first error: ours, or else Burn's own.
    pub fn result(&self) -> Result<Report> {
        let report = lock(&self.outcome).clone()?;
        self.interrupter.error().map_or(Ok(report), |error| Err(Error::Learner(error.to_string())))
    }

    pub fn fail(&self, error: Error) {
        let mut outcome = lock(&self.outcome);
        if outcome.is_ok() {
            // Of Burn's errors, only this kind can hold another crate's.
            self.interrupter.fail(DatasetError::new(error.clone()));
            *outcome = Err(error);
        }
    }
}
