//! NysKron as a Burn optimizer.

use std::sync::Arc;

use burn::module::Module;
use burn::optim::{LearningRate, ModuleOptimizer, Optimizer};
use burn::tensor::{Device, Tensor};
use nys_core::Result;
use nys_kernels::{Operands, Path, Scratch, widen, working_dtype};

use super::config::NysKronConfig;
use super::mailbox::Mailbox;
use super::plan::Plan;
use super::record::adam;
use super::review;
use super::shape::Stack;
use super::stages::screen::Fault;
use super::state::{NysKronState, Review, StepPath};
use super::warnings::Warnings;
use crate::recipes::vectors_and_embeddings;

/// A Burn [`Optimizer`] that takes AdamW's place, and its learning rate.
///
/// For a matrix, it runs Adam along the gradients' top eigenvectors, and with a factored second moment in the
/// residual. A Nyström sketch then clips that update's largest singular values to the level of the others. So a
/// matrix needs about half of AdamW's memory. Vectors and large embedding tables get AdamW's update, the tables at
/// a higher learning rate if their first weights are large.
///
/// A gradient that is not finite, or whose squared norm is not, counts as zero. That is logged, and counted in
/// [`ignored_gradients`](Self::ignored_gradients). One whose norm is over 1e16 is scaled down to that.
///
/// ```
/// use burn::optim::GradientsParams;
/// use burn::{nn::LinearConfig, tensor::{Device, Distribution, Tensor}};
/// use nys_optim::NysKronConfig;
///
/// let device = Device::default().autodiff();
/// device.seed(0);
/// let mut model = LinearConfig::new(8, 4).init(&device);
/// let x = Tensor::<2>::random([32, 8], Distribution::Default, &device);
///
/// let mut optim = NysKronConfig::new().init();
/// for step in 0..200 {
///     let loss = model.forward(x.clone()).square().mean();
///     let grads = GradientsParams::from_grads(loss.backward(), &model);
///     model = optim.step(0.05 * f64::from(200 - step) / 200.0, model, grads);
/// }
/// assert!(model.forward(x).square().mean().into_scalar::<f32>() < 1e-2);
/// ```
#[derive(Debug, Clone)]
pub struct NysKron {
    config: NysKronConfig,
    warnings: Arc<Warnings>,
    mailbox: Arc<Mailbox>,
    scratch: Arc<Scratch>,
    #[cfg(feature = "train")]
    pub(super) watch: Arc<super::report::watch::Watch>,
}

impl NysKronConfig {
    /// The optimizer, in place of `AdamWConfig::new().init()`.
    ///
    /// # Panics
    /// If a setting is invalid. [`try_init`](Self::try_init) returns the error instead.
    pub fn init(&self) -> ModuleOptimizer {
        self.try_init().unwrap_or_else(|error| panic!("NysKronConfig: {error}"))
    }

    /// [`init`](Self::init) for settings that come from outside the program.
    pub fn try_init(&self) -> Result<ModuleOptimizer> {
        Ok(self.build()?.init())
    }

    /// [`try_init`](Self::try_init), with no weight decay on the vectors and embeddings of `model`, as is usual for a
    /// language model. To load its record, use [`resume`](crate::resume).
    pub fn init_decaying_matrices(&self, model: &impl Module) -> Result<ModuleOptimizer> {
        let decaying = self.build()?;
        let undecayed = NysKron { config: self.clone().with_weight_decay(0.0), ..decaying.clone() };
        let clipping = self.grad_clipping.as_ref().map(|clipping| clipping.init());
        Ok(decaying.init().with_group(vectors_and_embeddings(model), undecayed, clipping))
    }

    /// The bare optimizer, for `ModuleOptimizer::with_group`, which takes its own clipping.
    pub fn build(&self) -> Result<NysKron> {
        self.validate().map(|()| NysKron {
            config: self.clone(),
            warnings: Arc::default(),
            mailbox: Arc::default(),
            scratch: Arc::default(),
            #[cfg(feature = "train")]
            watch: Arc::default(),
        })
    }
}

impl NysKron {
    /// An optimizer with the config's clipping, whose steps count in this one's metrics and ignored gradients.
    pub fn init(&self) -> ModuleOptimizer {
        let optim = ModuleOptimizer::from(self.clone());
        match &self.config.grad_clipping {
            Some(clipping) => optim.with_grad_clipping(clipping.init()),
            None => optim,
        }
    }

    /// How many gradients this optimizer and its clones have ignored as not finite, over all parameters.
    /// On a GPU, or in f64, the count lags by up to one refresh interval.
    ///
    /// ```
    /// let kron = nys_optim::NysKronConfig::new().build()?;
    /// let optim = kron.init();
    /// // Train with `optim`, and then:
    /// assert_eq!(kron.ignored_gradients(), 0);
    /// # Ok::<(), nys_optim::Error>(())
    /// ```
    pub fn ignored_gradients(&self) -> u64 {
        self.warnings.ignored_gradients()
    }

    /// Carries out `plan` on the machine that suits the parameter's device, precision and size.
    fn run<const D: usize>(
        &self,
        plan: &Plan,
        weights: Tensor<D>,
        gradient: Tensor<D>,
        mut state: NysKronState,
    ) -> (Tensor<D>, NysKronState) {
        let shape = weights.dims();
        let operands = Operands { weights, gradient, stack: Stack::of(&shape).dims(), state: state.stages };
        let stepped = nys_kernels::run(plan, operands, &self.scratch);
        (state.stages, state.counts) = (stepped.state, plan.counts());
        (state.notes.learning_rate, state.notes.sum_epsilon) = (plan.learning_rate, plan.sum_epsilon);
        state.notes.highest_learning_rate = state.notes.highest_learning_rate.max(plan.learning_rate);
        state.notes.weight_decay = Some(self.config.weight_decay);
        state.notes.path = Some(StepPath::of(stepped.path));

        if let Path::Tensors(cause) = stepped.path {
            self.warnings.fall_back(cause, &shape);
        }
        match stepped.output {
            Ok(None) => {}
            Ok(Some(fault)) => self.warnings.ignore(1, fault, &shape, &mut state),
            Err(error) => log::error!("NysKron cannot step a {shape:?} parameter: {error}"),
        }
        if stepped.path == Path::CpuKernels {
            // A read costs no synchronisation here, so the review is not put off.
            state.review = Review::due_if(plan.reviews && !plan.is_vector);
            self.finish_review(&mut state, &shape);
        } else if plan.reviews {
            state.review = Review::Posted(review::post(&state, &self.mailbox));
        }
        (stepped.weights, state)
    }

    fn finish_review(&self, state: &mut NysKronState, shape: &[usize]) {
        match review::finish(state, &self.mailbox) {
            Ok(ignored) => self.warnings.ignore(ignored, Fault::Either, shape, state),
            Err(error) => {
                log::warn!("NysKron cannot check whether a {shape:?} parameter is a table: {error}")
            }
        }
    }
}

impl Optimizer for NysKron {
    type State<const D: usize> = NysKronState;

    fn step<const D: usize>(
        &self,
        lr: LearningRate,
        tensor: Tensor<D>,
        grad: Tensor<D>,
        state: Option<NysKronState>,
    ) -> (Tensor<D>, Option<NysKronState>) {
        let (shape, dtype) = (tensor.dims(), tensor.dtype());
        if !(lr >= 0.0 && lr.is_finite()) || grad.dims() != shape || shape.contains(&0) {
            log::error!(
                "NysKron skips a step: the learning rate is {lr}, and a {shape:?} parameter has a {:?} gradient",
                grad.dims()
            );
            return (tensor, state);
        }
        let (stack, working) = (Stack::of(&shape), working_dtype(dtype));
        let new_state = || NysKronState::new(stack, dtype, &tensor.device().inner());
        let mut state = match state.map(|state| adam::with_sums(state, &self.config).fitted(&shape)) {
            Some(Some(state)) if state.stages.screen.ignored.dtype() == working => state,
            Some(Some(state)) => state.map(|tensor| widen(tensor, working)),
            Some(None) => {
                log::error!("NysKron's state for a {shape:?} parameter is another model's, and starts over");
                new_state()
            }
            None => new_state(),
        };
        self.finish_review(&mut state, &shape);
        let plan = Plan::new(&self.config, state.parameter(stack, dtype), lr);
        let (weights, state) = self.run(&plan, tensor, grad.inner(), state);
        #[cfg(feature = "train")]
        if plan.reviews {
            self.watch.note(&state, &weights);
        }
        (weights, Some(state))
    }

    fn to_device<const D: usize>(state: NysKronState, device: &Device) -> NysKronState {
        if &state.stages.momentum.sum.device() == device {
            state
        } else {
            state.map(|tensor| tensor.to_device(device))
        }
    }
}
