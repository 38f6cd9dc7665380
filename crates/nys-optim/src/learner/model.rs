//! The model that Burn's `Learner` sees.

use std::fmt;
use std::sync::Arc;

use burn::module::{Devices, Module, ModuleMapper, ModuleVisitor};
use burn::optim::lr_scheduler::module_lr_scheduler::ModuleLearningRate;
use burn::optim::{GradientsParams, ModuleOptimizer, MultiGradientsParams};
use burn::tensor::Device;
use burn::train::{InferenceStep, ItemLazy, TrainOutput, TrainStep};
use nys_core::Error;

use super::run::{Run, with_weights};
use crate::module::layout::Layout;
use crate::whole_model::report::{StepError, StepResult};

/// Your model inside a [`NysLearner`](crate::NysLearner). Its records are your model's own.
pub struct NysModel<M, B, O> {
    pub(super) model: M,
    pub(super) run: Arc<Run<M, B, O>>,
}

impl<M: Module, B: Clone, O> NysModel<M, B, O> {
    /// The trained model and the last step's report; or the error that stopped training, with the
    /// model from before the failed step.
    pub fn finish(self) -> StepResult<M> {
        let model = self.run.newest(&self.model).unwrap_or(self.model);
        match self.run.result() {
            Ok(report) => Ok((model, report)),
            Err(error) => Err(StepError::new(model, error)),
        }
    }

    fn advance(self, optim: &mut ModuleOptimizer, lr: f64) -> Self {
        let Self { model, run } = self;
        if let Err(error) = run.adapter.connect(optim, model.devices().into_iter().next().unwrap_or_default())
        {
            run.fail(error);
        }
        let is_replica = Layout::of(&model).is_ok_and(|layout| !layout.distributed.is_empty());
        if is_replica && run.replicas.is_none() {
            run.fail(Error::Mismatch("data-parallel training needs `NysLearner::with_replicas`".into()));
        }
        let Some(replicas) = run.replicas.as_ref().filter(|_| is_replica) else {
            return Self { model: run.step(lr, model), run };
        };
        let mut stepped = None;
        replicas.meet(&run.interrupter, |newest| {
            let start =
                newest.and_then(|weights| with_weights(&model, weights)).unwrap_or_else(|| model.clone());
            Some(Layout::flatten(stepped.insert(run.step(lr, start))).ok()?.1)
        });
        Self { model: stepped.or_else(|| run.newest(&model)).unwrap_or(model), run }
    }
}

impl<M: Module, B: Clone + Send + 'static, O: ItemLazy + 'static> TrainStep for NysModel<M, B, O> {
    type Input = B;
    type Output = O;

    fn step(&self, batch: B) -> TrainOutput<O> {
        let _busy = self.run.replicas.as_ref().map(|replicas| replicas.busy());
        let item = self.run.note(self.run.newest(&self.model).as_ref().unwrap_or(&self.model), batch);
        TrainOutput { grads: GradientsParams::new(), item }
    }

    fn optimize(self, optim: &mut ModuleOptimizer, lr: ModuleLearningRate, _: GradientsParams) -> Self {
        self.advance(optim, lr.base())
    }

    fn optimize_multi(
        self,
        optim: &mut ModuleOptimizer,
        lr: ModuleLearningRate,
        _: MultiGradientsParams,
    ) -> Self {
        self.advance(optim, lr.base())
    }
}

impl<M: InferenceStep, B, O> InferenceStep for NysModel<M, B, O> {
    type Input = M::Input;
    type Output = M::Output;

    fn step(&self, batch: M::Input) -> M::Output {
        let _busy = self.run.replicas.as_ref().map(|replicas| replicas.busy());
        self.model.step(batch)
    }
}

impl<M: Module, B: Send, O> Module for NysModel<M, B, O> {
    fn collect_devices(&self, devices: Devices) -> Devices {
        self.model.collect_devices(devices)
    }

    fn fork(self, device: &Device) -> Self {
        Self { model: self.model.fork(device), ..self }
    }

    fn to_device(self, device: &Device) -> Self {
        Self { model: self.model.to_device(device), ..self }
    }

    fn train(self) -> Self {
        Self { model: self.model.train(), ..self }
    }

    fn valid(&self) -> Self {
        let newest = self.run.newest(&self.model);
        Self { model: newest.as_ref().unwrap_or(&self.model).valid(), run: self.run.clone() }
    }

    fn materialize(self) -> Self {
        Self { model: self.model.materialize(), ..self }
    }

    // A checkpoint is made through these two. It must hold the weights that go with the optimizer's state, also
    // if this replica has missed the last steps.
    fn visit<V: ModuleVisitor>(&self, visitor: &mut V) {
        self.run.newest(&self.model).as_ref().unwrap_or(&self.model).visit(visitor);
    }

    fn map<T: ModuleMapper>(self, mapper: &mut T) -> Self {
        let model = self.run.newest(&self.model).unwrap_or(self.model);
        Self { model: model.map(mapper), run: self.run }
    }
}

impl<M: Clone, B, O> Clone for NysModel<M, B, O> {
    fn clone(&self) -> Self {
        Self { model: self.model.clone(), run: self.run.clone() }
    }
}

impl<M: fmt::Debug, B, O> fmt::Debug for NysModel<M, B, O> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.model.fmt(f)
    }
}

impl<M: fmt::Display, B, O> fmt::Display for NysModel<M, B, O> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.model.fmt(f)
    }
}
