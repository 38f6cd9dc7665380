//! A model with its average, for Burn's `Learner`.

use std::fmt;
use std::ops::Deref;

use burn::module::{Devices, Module, ModuleMapper, ModuleVisitor, Param, ParamId};
use burn::optim::lr_scheduler::module_lr_scheduler::ModuleLearningRate;
use burn::optim::{GradientsParams, ModuleOptimizer, MultiGradientsParams};
use burn::tensor::{Device, Int, Tensor};
use burn::train::{InferenceStep, TrainOutput, TrainStep};
use nys_core::Result;

use super::weights::WeightAverage;

/// A checkpoint holds the average under this name, and its count of steps under the next.
const AVERAGE: &str = "nys_average";
const STEPS: &str = "nys_average_steps";
const CONTAINER: &str = "Struct:Averaged";

/// A model with its [`WeightAverage`], for Burn's `Learner`. Training steps the raw weights. Validation, early stopping
/// and the model that the `Learner` returns use the average.
///
/// A checkpoint holds both, and resumes exactly. The returned model is set to evaluate, and then stands for the average
/// alone: its methods are your model's, and a file that it saves loads as a plain model.
///
/// ```
/// use burn::train::{Learner, LearnerModel, SupervisedTraining};
/// use nys_optim::{Averaged, NysKronConfig};
///
/// fn train<M: LearnerModel>(model: M, training: SupervisedTraining<Averaged<M>>) -> M {
///     let learner = Learner::new(Averaged::new(model), NysKronConfig::new().init(), 1e-3);
///     training.launch(learner).model.into_model()
/// }
/// ```
#[derive(Debug, Clone)]
pub struct Averaged<M> {
    raw: M,
    average: WeightAverage,
    /// The model with the average's weights, while this is set to evaluate.
    evaluated: Option<M>,
}

impl<M: Module> Averaged<M> {
    /// `model`, with the default average. Freeze its parameters first.
    ///
    /// # Panics
    /// If all of its parameters are frozen. [`with_average`](Self::with_average) returns the error instead.
    pub fn new(model: M) -> Self {
        Self::with_average(model, WeightAverage::new()).unwrap_or_else(|error| panic!("Averaged: {error}"))
    }

    /// `model`, with an `average` that has other settings, or has been updated before.
    pub fn with_average(model: M, mut average: WeightAverage) -> Result<Self> {
        let raw = model.train();
        average.clone().update(&raw)?;
        if average.means.is_empty() {
            // A checkpoint is loaded only into tensors that exist.
            average.means = average.weights_of(&raw)?;
        }
        Ok(Self { raw, average, evaluated: None })
    }

    /// The plain model, with the average as its weights. For a checkpoint, that is
    /// `Averaged::new(model).load_file(path).into_model()`.
    pub fn into_model(self) -> M {
        self.valid().evaluated.unwrap_or(self.raw)
    }

    fn stepped(mut self, step: impl FnOnce(M) -> M) -> Self {
        let raw = step(self.raw);
        if let Err(error) = self.average.update(&raw) {
            log::error!("the average of the weights misses a step: {error}");
        }
        Self { raw, average: self.average, evaluated: None }
    }

    fn map_models(self, change: impl Fn(M) -> M) -> Self {
        Self { raw: change(self.raw), evaluated: self.evaluated.map(change), ..self }
    }

    fn steps_as_param(&self) -> Param<Tensor<1, Int>> {
        let device = self.raw.devices().into_iter().next().unwrap_or_default().inner();
        Param::initialized(ParamId::new(), Tensor::from_data([self.average.steps as i64], &device))
    }
}

/// The average while this is set to evaluate, and otherwise the raw model.
impl<M> Deref for Averaged<M> {
    type Target = M;

    fn deref(&self) -> &M {
        self.evaluated.as_ref().unwrap_or(&self.raw)
    }
}

impl<M: TrainStep + Module> TrainStep for Averaged<M> {
    type Input = M::Input;
    type Output = M::Output;

    fn step(&self, batch: M::Input) -> TrainOutput<M::Output> {
        self.raw.step(batch)
    }

    fn optimize(self, optim: &mut ModuleOptimizer, lr: ModuleLearningRate, grads: GradientsParams) -> Self {
        self.stepped(|model| model.optimize(optim, lr, grads))
    }

    fn optimize_multi(
        self,
        optim: &mut ModuleOptimizer,
        lr: ModuleLearningRate,
        grads: MultiGradientsParams,
    ) -> Self {
        self.stepped(|model| model.optimize_multi(optim, lr, grads))
    }
}

impl<M: InferenceStep> InferenceStep for Averaged<M> {
    type Input = M::Input;
    type Output = M::Output;

    fn step(&self, batch: M::Input) -> M::Output {
        M::step(self, batch)
    }
}

// The average follows the weights to their device in its next update. So a copy for a worker moves none of it.
impl<M: Module> Module for Averaged<M> {
    fn collect_devices(&self, devices: Devices) -> Devices {
        self.raw.collect_devices(devices)
    }

    fn fork(self, device: &Device) -> Self {
        self.map_models(|model| model.fork(device))
    }

    fn to_device(self, device: &Device) -> Self {
        self.map_models(|model| model.to_device(device))
    }

    fn materialize(self) -> Self {
        Self { evaluated: self.evaluated.map(M::materialize), ..self }
    }

    fn train(self) -> Self {
        Self { raw: self.raw.train(), evaluated: None, ..self }
    }

    fn valid(&self) -> Self {
        let averaged = || {
            self.average
                .averaged(&self.raw)
                .inspect_err(|error| log::error!("the raw weights are evaluated: {error}"))
                .ok()
        };
        Self {
            raw: self.raw.valid(),
            average: self.average.clone(),
            evaluated: self.evaluated.clone().or_else(averaged),
        }
    }

    fn num_params(&self) -> usize {
        self.raw.num_params()
    }

    fn visit<V: ModuleVisitor>(&self, visitor: &mut V) {
        M::visit(self, visitor);
        if self.evaluated.is_some() {
            return;
        }
        for (path, mean) in &self.average.means {
            let name = format!("{AVERAGE}.{path}");
            visitor.enter_module(&name, CONTAINER);
            visitor.visit_float(&Param::initialized(ParamId::new(), mean.values.clone()));
            visitor.exit_module(&name, CONTAINER);
        }
        visitor.enter_module(STEPS, CONTAINER);
        visitor.visit_int(&self.steps_as_param());
        visitor.exit_module(STEPS, CONTAINER);
    }

    fn map<T: ModuleMapper>(mut self, mapper: &mut T) -> Self {
        if let Some(evaluated) = self.evaluated {
            return Self { evaluated: Some(evaluated.map(mapper)), ..self };
        }
        for (path, mean) in &mut self.average.means {
            let name = format!("{AVERAGE}.{path}");
            mapper.enter_module(&name, CONTAINER);
            // The mapper that prepares a model for data-parallel training accepts only tensors with autodiff.
            let param = Param::initialized(ParamId::new(), mean.values.clone().autodiff());
            mean.values = mapper.map_float(param).val().without_autodiff();
            mapper.exit_module(&name, CONTAINER);
        }
        mapper.enter_module(STEPS, CONTAINER);
        self.average.steps = mapper.map_int(self.steps_as_param()).val().into_scalar::<i64>().max(0) as u64;
        mapper.exit_module(STEPS, CONTAINER);
        Self { raw: self.raw.map(mapper), ..self }
    }
}

impl<M: fmt::Display> fmt::Display for Averaged<M> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.raw.fmt(f)
    }
}
