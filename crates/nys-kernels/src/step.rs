//! An optimizer's step for one parameter, and what goes in and out of it.

use burn::tensor::{DType, Tensor};
use nys_core::Seed;

use crate::error::{Fallback, ShapeError};
use crate::machine::Machine;
use crate::stored::{Label, Stored};

/// One step of an optimizer on one parameter.
pub trait Step {
    /// The matrices that last from one step to the next, each of the type `T`.
    type State<T: Clone>: Clone;
    /// What else the step tells its caller.
    type Output;

    /// Applies `change` to each matrix of `state`. They move to a machine and back through this.
    fn map_state<T: Clone, U: Clone>(
        state: Self::State<T>,
        change: impl FnMut(Label, T) -> U,
    ) -> Self::State<U>;

    /// Moves `weights` by one step on `gradient`. On a GPU it may be called more than once for a step, and must do the
    /// same each time.
    ///
    /// It changes the weights, and the state that has an entry for each, by [`update`](Machine::update) or
    /// [`sweep`](Machine::sweep). To put a matrix of another shape in their place is a bug, and may panic.
    fn run<M: Machine>(
        &self,
        machine: &M,
        weights: &mut M::Matrix,
        gradient: M::Matrix,
        state: &mut Self::State<M::Matrix>,
    ) -> Self::Output;

    /// How this step's results go to half precision. For such weights, it must give a new seed in each step.
    fn rounding(&self) -> Rounding {
        Rounding::new(Seed::new(0))
    }
}

/// The stochastic rounding of one step.
#[derive(Debug, Clone, Copy)]
#[non_exhaustive]
pub struct Rounding {
    /// With a matrix's name and an entry's index, this decides the random bits. So all machines draw the same.
    pub seed: Seed,
    /// Whether each [`Label::PerWeight`] matrix is kept in bf16. So are a GPU's scratch buffers then.
    pub state_in_bf16: bool,
    /// Whether the step changes the weights once at most. A CPU then needs no copy in f32, and a later read of them
    /// finds them rounded.
    pub weights_change_once: bool,
    /// The same for each [`Label::PerWeight`] matrix.
    pub state_changes_once: bool,
}

impl Rounding {
    /// Rounds the weights by `seed`, and keeps the state in full precision.
    pub fn new(seed: Seed) -> Self {
        Self { seed, state_in_bf16: false, weights_change_once: false, state_changes_once: false }
    }

    /// The key to the random bits of the matrix called `name`.
    pub(crate) fn key(self, name: &str) -> u32 {
        name.bytes().fold(self.seed, |seed, byte| seed.child(byte.into())).value() as u32
    }

    pub(crate) fn weights_key(self) -> u32 {
        self.key("weights")
    }

    /// The precision of per-weight state, after a step in f32.
    pub(crate) fn state_dtype(self) -> DType {
        if self.state_in_bf16 { DType::BF16 } else { DType::F32 }
    }
}

/// What a step works on. A tensor that has no clone is changed in place.
pub struct Operands<S: Step, const D: usize> {
    /// The parameter.
    pub weights: Tensor<D>,
    /// Its gradient, of the same shape.
    pub gradient: Tensor<D>,
    /// `[matrices, rows, columns]`: the stack that both count as. Each is a product of successive axes of theirs.
    pub stack: [usize; 3],
    /// The state after the last step. For a small matrix, a stack of one stands for all.
    pub state: S::State<Stored>,
}

/// What a step leaves.
#[non_exhaustive]
pub struct Stepped<S: Step, const D: usize> {
    /// The new weights, in their own shape and precision.
    pub weights: Tensor<D>,
    /// The state for the next step.
    pub state: S::State<Stored>,
    /// The machine that ran it.
    pub path: Path,
    /// What the step returned. After an error, the weights and the state are as the operations before it left them.
    pub output: Result<S::Output, ShapeError>,
}

/// The machine that runs a step.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum Path {
    /// Fused kernels on a CPU.
    CpuKernels,
    /// Fused kernels on a GPU.
    GpuKernels,
    /// Burn's tensor operations, which are several times slower, and the reason for them.
    Tensors(Fallback),
}
