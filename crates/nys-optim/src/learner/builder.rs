//! Making the `Learner`.

use std::sync::{Arc, Mutex};

use burn::data::dataloader::DataLoader;
use burn::module::Module;
use burn::optim::ModuleOptimizer;
use burn::optim::lr_scheduler::module_lr_scheduler::ModuleLrScheduler;
use burn::train::{InferenceStep, Interrupter, ItemLazy, Learner};

use super::checkpoint_adapter::{CheckpointAdapter, Method};
use super::model::NysModel;
use super::replicas::Replicas;
use super::run::{Run, TrainingPass};
use crate::module::loss::Loss;
use crate::optimizers::sgd::optimizer::NysSgd;
use crate::optimizers::svrg::optimizer::NysSvrg;
use crate::whole_model::report::Report;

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
    loss: TrainingPass<M, B, O>,
    replicas: Option<usize>,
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
    /// [`NysModel::finish`] and in Burn's `LearningResult::error`. Every parameter gets the scheduler's base learning
    /// rate.
    ///
    /// Its clones share one optimizer, as Burn's replicas are clones. For a second run, build a second `Learner`.
    pub fn init(
        self,
        model: M,
        lr_scheduler: impl Into<ModuleLrScheduler>,
        interrupter: Interrupter,
    ) -> Learner<NysModel<M, B, O>>
    where
        M: InferenceStep + std::fmt::Display,
    {
        let adapter = CheckpointAdapter::new(self.method);
        let run = Run {
            adapter: adapter.clone(),
            data: self.data,
            copies: Mutex::default(),
            loss: self.loss,
            replicas: self.replicas.map(Replicas::new),
            interrupter,
            round: Mutex::default(),
            outcome: Mutex::new(Ok(Report::default())),
        };
        Learner::new(NysModel { model, run: Arc::new(run) }, ModuleOptimizer::from(adapter), lr_scheduler)
    }
}

impl<M, B, O> std::fmt::Debug for NysLearner<M, B, O> {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("NysLearner").field("replicas", &self.replicas).finish_non_exhaustive()
    }
}
