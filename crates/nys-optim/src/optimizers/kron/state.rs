//! What NysKron keeps for a parameter.

use std::sync::Arc;

use burn::tensor::{DType, Device, Tensor};
use nys_kernels::{Path, Stored, is_half, widen, working_dtype};
use serde::Serialize;

use super::mailbox::Letter;
use super::plan::{Counts, Parameter, Role};
use super::shape::{Stack, first_axis_by_the_rest};
use super::stages::all::Stages;

/// What [`NysKron`](crate::NysKron) keeps for one parameter: its momentum, and either Adam's second moment or a few
/// vectors for each side of a matrix. It is f32, or f64 for an f64 parameter. For a matrix or an embedding table in
/// half precision, what has an entry for each weight is bf16.
#[derive(Debug, Clone)]
pub struct NysKronState {
    pub(super) counts: Counts,
    pub(super) notes: Notes,
    pub(super) role: Role,
    /// The review that the last step ended with, which the next one carries out first.
    pub(super) review: Review,
    pub(super) stages: Stages<Stored>,
}

/// What the stages do not need.
#[derive(Debug, Clone, Default)]
pub(super) struct Notes {
    /// Those of the last step's plan.
    pub learning_rate: f64,
    pub sum_epsilon: f64,
    /// That of all steps so far. Formats 1 to 4 do not say.
    pub highest_learning_rate: f64,
    /// That of the last step, by which a record shows its groups.
    pub weight_decay: Option<f64>,
    /// What ran the last step.
    pub path: Option<StepPath>,
    /// The ignored gradients that were reported.
    pub ignored: u64,
    /// Whether the state is still that of Burn's Adam. It then holds running means, and not sums.
    pub holds_means: bool,
    /// Keeps the parameter's last reading in the optimizer's `Watch`.
    #[cfg(feature = "train")]
    pub ticket: Arc<()>,
}

/// What ran a parameter's step.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum StepPath {
    /// Fused kernels on a CPU.
    CpuKernels,
    /// Fused kernels on a GPU.
    GpuKernels,
    /// Burn's tensor operations, which are several times slower. A warning in the log gives the cause.
    TensorOperations,
}

impl StepPath {
    /// Records hold the index here.
    pub(super) const ALL: [Self; 3] = [Self::CpuKernels, Self::GpuKernels, Self::TensorOperations];

    pub(super) fn of(path: Path) -> Self {
        match path {
            Path::CpuKernels => Self::CpuKernels,
            Path::GpuKernels => Self::GpuKernels,
            _ => Self::TensorOperations,
        }
    }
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
    /// This state, as if it had taken its first steps, which each have a subspace iteration. The benchmark of the
    /// GPU's kernels counts the later ones. It is no part of the API.
    #[cfg(any(feature = "wgpu", feature = "cuda", feature = "rocm"))]
    #[doc(hidden)]
    pub fn past_the_first_steps(mut self) -> Self {
        self.counts.steps = super::plan::FIRST_STEPS;
        self
    }

    /// The state before the first step on a `stack` of `dtype`.
    pub(super) fn new(stack: Stack, dtype: DType, device: &Device) -> Self {
        let zeros = || {
            // The first step makes bf16 matrices of its own. Until then, one zero stands for all.
            let dims = if is_half(dtype) && !stack.is_vector() { [1; 3] } else { stack.dims() };
            let zeros = Tensor::zeros(dims, (device, working_dtype(dtype)));
            if dims == stack.dims() { zeros } else { zeros.expand(stack.dims()) }
        };
        Self::of_adam(Counts { steps: 0, momentum: Some(0.0), second_moment: 0.0 }, zeros(), zeros())
    }

    /// A state with Adam's two sums, and nothing else.
    pub(super) fn of_adam(counts: Counts, momentum: Tensor<3>, second_moment: Tensor<3>) -> Self {
        let ignored = Tensor::zeros([1; 3], (&momentum.device(), working_dtype(momentum.dtype())));
        let stages = Stages::of_adam(momentum.into(), second_moment.into(), ignored.into());
        Self { counts, notes: Notes::default(), role: Role::Plain, review: Review::None, stages }
    }

    pub(super) fn parameter(&self, stack: Stack, dtype: DType) -> Parameter {
        let (has_activity, has_remainder) =
            (self.stages.table.activity.is_some(), self.stages.legacy.remainder.is_some());
        Parameter { stack, dtype, role: self.role, counts: self.counts, has_activity, has_remainder }
    }

    /// This state as that of a parameter of `shape`, or `None` if it belongs to another.
    pub(super) fn fitted(mut self, shape: &[usize]) -> Option<Self> {
        let stack = Stack::of(shape);
        if self.stages.momentum.sum.dims() != stack.dims() {
            // Format 1 saw a stack as one matrix.
            let [rows, columns] = first_axis_by_the_rest(shape);
            let Stages { momentum, screen, adam, legacy, .. } = self.stages;
            let second_moment = adam.second_moment.filter(|moment| moment.dims() == [1, rows, columns])?;
            let reshaped = |matrix: Stored| Stored::from(matrix.into_tensor().reshape(stack.dims()));
            self.stages = Stages::of_adam(reshaped(momentum.sum), reshaped(second_moment), screen.ignored);
            (self.role, self.stages.legacy.remainder) = (Role::Plain, legacy.remainder.map(reshaped));
        }
        if stack.is_vector() {
            // Earlier formats may say otherwise.
            (self.role, self.stages.table.activity) = (Role::Plain, None);
        }
        Some(self)
    }

    /// Its matrices as tensors of `dtype`.
    pub(super) fn tensors(&self, dtype: DType) -> Stages<Tensor<3>> {
        self.stages.clone().map(|_, matrix| widen(matrix.into_tensor(), dtype))
    }

    /// Applies `change` to every matrix.
    pub(super) fn map(self, change: impl Fn(Tensor<3>) -> Tensor<3>) -> Self {
        let stages = self.stages.map(|_, matrix| change(matrix.into_tensor()).into());
        Self { review: Review::due_if(self.review.is_pending()), stages, ..self }
    }
}
