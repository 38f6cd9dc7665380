//! NysKron: a Nyström sketch of each weight matrix's two Kronecker factors. It is not the paper's.

mod config;
mod factors;
mod record;

use burn::optim::{LearningRate, Optimizer};
use burn::tensor::{DType, Device, Tensor};
use nys_core::internal::LONGEST_PRODUCT;

pub use config::NysKronConfig;
use factors::Factors;

/// The root mean square of a matrix's update, over the learning rate: about what AdamW's is.
const UPDATE_RMS: f64 = 0.2;
/// Decay of the running squared size that an update is divided by.
const ENERGY_DECAY: f64 = 0.99;
/// Squared norms count as zero below the first, and as not finite above the second.
const TINY: f64 = 1e-36;
const HUGE: f64 = 1e34;
/// With a side longer than this, no entry moves by more than the learning rate.
const LONG_SIDE: usize = 2048;

/// A drop-in Burn [`Optimizer`], related to Shampoo, Sketchy and SOAP.
///
/// For a matrix with gradient `G`, it sketches running means of `G G'` and `G' G`, multiplies the
/// Nesterov momentum by their inverse square roots, and scales the result to a fixed size. A kernel
/// counts as a matrix of its first axis by the rest. Vectors get Adam's update.
///
/// A gradient that is not finite counts as zero. Only refreshes read anything back from the device.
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
}

/// What [`NysKron`] keeps for one parameter, seen as a `[rows, columns]` matrix. It is f32, or f64
/// for an f64 parameter.
#[derive(Debug, Clone)]
pub struct NysKronState {
    steps: u64,
    /// The sum of past gradients, decayed for the next step, `[rows, columns]`.
    momentum: Tensor<2>,
    /// A matrix's running squared update norm, `[1, 1]`; or a vector's second moment, `[1, columns]`.
    energy: Tensor<2>,
    /// `None` for a vector.
    factors: Option<Factors>,
    /// What rounding to half precision took from the parameter, `[rows, columns]`.
    remainder: Option<Tensor<2>>,
}

/// The matrix that a parameter of this shape counts as: one row for a vector.
fn matrix_shape(shape: &[usize]) -> [usize; 2] {
    let size: usize = shape.iter().product();
    let rows = shape.iter().copied().find(|&side| side > 1).filter(|&side| side < size).unwrap_or(1);
    [rows, size / rows]
}

/// `[1, 1]`.
fn squared_norm(matrix: &Tensor<2>) -> Tensor<2> {
    // As products of a few rows, this reads the matrix once and writes nothing. Very long rows would
    // leave a GPU idle.
    let parts = (1..=64).rfind(|&parts| matrix.shape().num_elements().is_multiple_of(parts)).unwrap_or(1);
    if matrix.shape().num_elements() / parts > LONGEST_PRODUCT {
        return matrix.clone().square().sum().reshape([1, 1]);
    }
    matrix
        .clone()
        .reshape([parts as i64, 1, -1])
        .matmul(matrix.clone().reshape([parts as i64, -1, 1]))
        .sum()
        .reshape([1, 1])
}

impl NysKronState {
    fn new(grad: &Tensor<2>, config: &NysKronConfig) -> Self {
        let factors = (grad.dims()[0] > 1).then(|| Factors::new(grad, config)).flatten();
        let energy =
            if factors.is_some() { grad.clone().slice([0..1, 0..1]).zeros_like() } else { grad.zeros_like() };
        Self { steps: 0, momentum: grad.zeros_like(), energy, factors, remainder: None }
    }

    fn map(self, f: impl Fn(Tensor<2>) -> Tensor<2>) -> Self {
        Self {
            steps: self.steps,
            momentum: f(self.momentum),
            energy: f(self.energy),
            factors: self.factors.map(|factors| factors.map(&f)),
            remainder: self.remainder.map(&f),
        }
    }
}

impl NysKron {
    /// What to subtract from the parameter, `[rows, columns]`, and the state after that.
    fn update(&self, lr: f64, grad: Tensor<2>, mut state: NysKronState) -> (Tensor<2>, NysKronState) {
        let (shape, beta) = (grad.dims(), self.config.momentum);
        let norm = squared_norm(&grad);
        // NaN fails every comparison. The mask stays on the device.
        let broken = norm.clone().lower_scalar(HUGE).bool_not();
        let (grad, norm) = (grad.mask_fill(broken.clone().expand(shape), 0.0), norm.mask_fill(broken, 0.0));

        state.steps += 1;
        let warmed = |decay: f64| 1.0 - decay.powf(state.steps as f64);
        // Kept already decayed, the momentum gives Nesterov's look-ahead by one addition in place.
        state.momentum = (state.momentum + grad.clone()) * beta;
        let Some(mut factors) = state.factors.take() else {
            state.energy = state.energy * ENERGY_DECAY + grad.clone().square() * (1.0 - ENERGY_DECAY);
            let size = (state.energy.clone() / warmed(ENERGY_DECAY)).sqrt() + 1e-8;
            let mean = if beta > 0.0 { state.momentum.clone() / beta } else { grad };
            return (mean / size * (lr * (1.0 - beta) / warmed(beta)), state);
        };

        factors.observe(&grad, norm, state.steps, &self.config);
        let direction = factors.apply(grad + state.momentum.clone());
        state.factors = Some(factors);
        let energy = squared_norm(&direction);
        state.energy = state.energy * ENERGY_DECAY + energy.clone() * (1.0 - ENERGY_DECAY);
        // The running size makes the update fade when gradients stop; the present size keeps it
        // bounded when they come back.
        let size = energy.max_pair(state.energy.clone() / warmed(ENERGY_DECAY)).clamp_min(TINY).sqrt();
        let update = direction * (size.recip() * (lr * UPDATE_RMS * ((shape[0] * shape[1]) as f64).sqrt()));
        // A few busy rows of a large embedding would otherwise take the whole matrix's update.
        (if shape[0].max(shape[1]) > LONG_SIDE { update.clamp_min(-lr).clamp_max(lr) } else { update }, state)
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
        let (shape, stored) = (tensor.dims(), tensor.dtype());
        if !(lr >= 0.0 && lr.is_finite()) || grad.dims() != shape || shape.contains(&0) {
            log::error!(
                "NysKron skips a step: the rate is {lr}, and a {shape:?} parameter has a {:?} gradient",
                grad.dims()
            );
            return (tensor, state);
        }
        let working = if stored == DType::F64 { DType::F64 } else { DType::F32 };
        let matrix = matrix_shape(&shape);
        let grad = grad.inner().cast(working).reshape(matrix);
        let state = match state {
            Some(state) if state.momentum.dims() == matrix => state.map(|tensor| tensor.cast(working)),
            Some(_) => {
                log::error!("NysKron's state for a {shape:?} parameter is another model's, and starts over");
                NysKronState::new(&grad, &self.config)
            }
            None => NysKronState::new(&grad, &self.config),
        };
        let (update, mut state) = self.update(lr, grad, state);

        let mut weights = tensor.cast(working).reshape(matrix);
        if let Some(remainder) = state.remainder.take() {
            weights = weights + remainder;
        }
        if self.config.weight_decay > 0.0 {
            weights = weights * (1.0 - lr * self.config.weight_decay);
        }
        let weights = weights - update;
        let rounded = weights.clone().cast(stored);
        state.remainder = (stored != working).then(|| weights - rounded.clone().cast(working));
        (rounded.reshape(shape), Some(state))
    }

    fn to_device<const D: usize>(state: NysKronState, device: &Device) -> NysKronState {
        state.map(|tensor| tensor.to_device(device))
    }
}
