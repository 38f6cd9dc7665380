//! What NysKron keeps for a parameter.

use std::sync::Arc;

use burn::tensor::Tensor;

use super::machine::host::Matrix;
use super::mailbox::Letter;
use super::shape::{Stack, first_axis_by_the_rest};
use super::stored::{Stages, Stored};

/// What [`NysKron`](crate::NysKron) keeps for one parameter: its momentum, and either Adam's squares or a few
/// vectors for each side of a matrix. It is f32, or f64 for an f64 parameter.
#[derive(Debug, Clone)]
pub struct NysKronState {
    pub(super) counts: Counts,
    pub(super) role: Role,
    /// The review that the last step ended with, which the next one carries out first.
    pub(super) review: Review,
    /// Each is a stack, `[matrices, _, _]`.
    pub(super) stored: Stored<Tensor<3>>,
    /// Between steps on the host, these stand for the stages in `stored`. To make so many small tensors at
    /// each step would take as long as a small matrix's arithmetic.
    pub(super) host_stages: Option<Box<Stages<Matrix>>>,
    /// What rounding to half precision took from the parameter, `[matrices, rows, columns]`.
    pub(super) remainder: Option<Tensor<3>>,
    /// The gradients that a device ignored and that are not yet reported, `[1]`.
    pub(super) ignored: Tensor<1>,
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
    /// The state before the first step on `grad`, `[matrices, rows, columns]`.
    pub(super) fn new(grad: &Tensor<3>) -> Self {
        let counts = Counts { steps: 0, momentum: Some(0.0), squares: 0.0 };
        Self::of_adam(counts, grad.zeros_like(), grad.zeros_like())
    }

    /// A state with Adam's two sums, and nothing else.
    pub(super) fn of_adam(counts: Counts, momentum: Tensor<3>, squares: Tensor<3>) -> Self {
        Self {
            counts,
            role: Role::Plain,
            review: Review::None,
            ignored: Tensor::zeros([1], (&momentum.device(), momentum.dtype())),
            stored: Stored::new(momentum, squares),
            host_stages: None,
            remainder: None,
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
            self.stored = Stored::new(self.stored.core.momentum.reshape(dims), squares.reshape(dims));
            self.role = Role::Plain;
            self.remainder = self.remainder.map(|remainder| remainder.reshape(dims));
        }
        if stack.is_vector() {
            // Earlier formats may say otherwise.
            (self.role, self.stored.extras.activity) = (Role::Plain, None);
        }
        Some(self)
    }

    /// Moves the host's stages into `stored`.
    pub(super) fn settle(&mut self) {
        if let Some(stages) = self.host_stages.take() {
            let device = self.momentum().device();
            self.stored.stages = Some(Box::new(stages.map(|matrix| matrix.restore(&device))));
        }
    }

    /// Applies `change` to every tensor.
    pub(super) fn map(mut self, change: impl Fn(Tensor<3>) -> Tensor<3>) -> Self {
        self.settle();
        Self {
            review: Review::due_if(self.review.is_pending()),
            stored: self.stored.map(|_, tensor| change(tensor)),
            remainder: self.remainder.map(&change),
            ignored: change(self.ignored.reshape([1, 1, 1])).reshape([1]),
            ..self
        }
    }
}
