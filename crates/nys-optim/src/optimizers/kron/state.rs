//! What NysKron keeps for a parameter.

use std::sync::Arc;

use burn::tensor::{DType, Device, Tensor};

use super::machine::host::Matrix;
use super::mailbox::Letter;
use super::pack::Pack;
use super::rounding::{is_half, working_dtype};
use super::shape::{Stack, first_axis_by_the_rest};
use super::stored::{Stages, Stored};

/// What [`NysKron`](crate::NysKron) keeps for one parameter: its momentum, and either Adam's squares or a few
/// vectors for each side of a matrix. It is f32, or f64 for an f64 parameter. For a matrix or table in half
/// precision, what has an entry for each weight is bf16.
#[derive(Debug, Clone)]
pub struct NysKronState {
    pub(super) counts: Counts,
    pub(super) notes: Notes,
    pub(super) role: Role,
    /// The review that the last step ended with, which the next one carries out first.
    pub(super) review: Review,
    /// Each is a stack, `[matrices, _, _]`.
    pub(super) stored: Stored<Tensor<3>>,
    /// Small matrices that stay in a machine's own form between steps, in place of those in `stored`.
    pub(super) parked: Option<Parked>,
    /// The gradients that a device ignored and that are not yet reported, `[1]`.
    pub(super) ignored: Tensor<1>,
}

/// To make a tensor of each small matrix at each step would take as long as a small parameter's arithmetic.
#[derive(Debug, Clone)]
pub(super) enum Parked {
    Host(Box<Stages<Matrix>>),
    /// It stands for `ignored` too.
    #[cfg_attr(
        not(any(feature = "wgpu", feature = "cuda", feature = "rocm")),
        expect(dead_code, reason = "only the GPU's kernels make one")
    )]
    Device(Box<Pack>),
}

/// How much a state has seen.
#[derive(Debug, Clone, Copy)]
pub(super) struct Counts {
    pub steps: u64,
    /// How many gradients the momentum stands for: the sum of their decays. Formats 1 and 2 do not say.
    pub momentum: Option<f64>,
    /// The same for every sum of squares.
    pub squares: f64,
}

impl Counts {
    /// Formats 1 and 2 held the momentum decayed once more, and no count. The best guess is that they had the
    /// same `beta_1`.
    pub fn momentum_or_guess(self, beta_1: f64) -> f64 {
        self.momentum.unwrap_or_else(|| beta_1 * decayed_count(beta_1, self.steps))
    }
}

/// How many terms a sum stands for that has decayed by `beta` for `steps`.
pub(super) fn decayed_count(beta: f64, steps: u64) -> f64 {
    (1.0 - beta.powf(steps as f64)) / (1.0 - beta)
}

/// What the rule itself does not need.
#[derive(Debug, Clone, Default)]
pub(super) struct Notes {
    /// The last step's rate, and its `epsilon` beside the root of a sum of squares.
    pub rate: f64,
    pub root_floor: f64,
    /// The ignored gradients that were reported.
    pub ignored: u64,
    /// Whether the state is still that of Burn's Adam. It then holds running means, and not sums.
    pub holds_means: bool,
    /// Keeps the parameter's last reading in the optimizer's `Watch`.
    #[cfg(feature = "train")]
    pub ticket: Arc<()>,
}

/// Which update a parameter gets. Records hold the number.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Role {
    /// Adam's: a vector, or any parameter before its first review.
    Plain = 0,
    /// Adam's, at a table's rate.
    Table = 1,
    /// The two stages.
    Matrix = 2,
}

/// How far a review has come.
#[derive(Debug, Clone)]
pub(super) enum Review {
    None,
    /// Its numbers must be read again, as the state was stored, moved or converted since.
    Due,
    /// Its numbers are on their way from the device.
    Posted(Arc<Letter>),
}

impl Review {
    pub fn due_if(is_due: bool) -> Self {
        if is_due { Self::Due } else { Self::None }
    }

    pub fn is_pending(&self) -> bool {
        !matches!(self, Self::None)
    }
}

impl NysKronState {
    /// The state before the first step on a `stack` of `dtype`.
    pub(super) fn new(stack: Stack, dtype: DType, device: &Device) -> Self {
        let zeros = || {
            // The first step makes bf16 matrices of its own. Until then, one zero stands for all.
            let dims = if is_half(dtype) && !stack.is_vector() { [1; 3] } else { stack.dims() };
            let zeros = Tensor::zeros(dims, (device, working_dtype(dtype)));
            if dims == stack.dims() { zeros } else { zeros.expand(stack.dims()) }
        };
        Self::of_adam(Counts { steps: 0, momentum: Some(0.0), squares: 0.0 }, zeros(), zeros())
    }

    /// A state with Adam's two sums, and nothing else.
    pub(super) fn of_adam(counts: Counts, momentum: Tensor<3>, squares: Tensor<3>) -> Self {
        Self {
            counts,
            notes: Notes::default(),
            role: Role::Plain,
            review: Review::None,
            ignored: Tensor::zeros([1], (&momentum.device(), working_dtype(momentum.dtype()))),
            stored: Stored::new(momentum, squares),
            parked: None,
        }
    }

    pub(super) fn momentum(&self) -> &Tensor<3> {
        &self.stored.core.momentum
    }

    /// This state as that of a parameter of `shape`, or `None` if it belongs to another.
    pub(super) fn fitted(mut self, shape: &[usize]) -> Option<Self> {
        let stack = Stack::of(shape);
        let dims = stack.dims();
        if self.momentum().dims() != dims {
            // Format 1 saw a stack as one matrix.
            let [rows, columns] = first_axis_by_the_rest(shape);
            let squares =
                self.stored.extras.squares.filter(|squares| squares.dims() == [1, rows, columns])?;
            let remainder = self.stored.extras.remainder.map(|remainder| remainder.reshape(dims));
            self.stored = Stored::new(self.stored.core.momentum.reshape(dims), squares.reshape(dims));
            self.stored.extras.remainder = remainder;
            self.role = Role::Plain;
        }
        if stack.is_vector() {
            // Earlier formats may say otherwise.
            (self.role, self.stored.extras.activity) = (Role::Plain, None);
        }
        Some(self)
    }

    /// Makes tensors of what is parked.
    pub(super) fn settle(&mut self) {
        match self.parked.take() {
            Some(Parked::Host(stages)) => {
                let device = self.momentum().device();
                self.stored.stages = Some(Box::new(stages.map(|matrix| matrix.restore(&device))));
            }
            Some(Parked::Device(pack)) => self.ignored = pack.unpack(&mut self.stored),
            None => {}
        }
    }

    /// Applies `change` to every tensor.
    pub(super) fn map(mut self, change: impl Fn(Tensor<3>) -> Tensor<3>) -> Self {
        self.settle();
        Self {
            review: Review::due_if(self.review.is_pending()),
            stored: self.stored.map(|_, tensor| change(tensor)),
            ignored: change(self.ignored.reshape([1, 1, 1])).reshape([1]),
            ..self
        }
    }
}
