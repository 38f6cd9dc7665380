//! What NysKron keeps for a parameter.

use std::sync::Arc;

use burn::tensor::Tensor;

use super::factor::Factor;
use super::mailbox::Letter;
use super::shape::{Stack, first_axis_by_the_rest};

/// What [`NysKron`](crate::NysKron) keeps for one parameter: Adam's two moments, and a matrix's
/// sketches. It is f32, or f64 for an f64 parameter.
#[derive(Debug, Clone)]
pub struct NysKronState {
    pub(super) steps: u64,
    /// The review that the last step ended with, which the next one carries out first.
    pub(super) review: Review,
    /// The decayed sum of gradients, `[matrices, rows, columns]`.
    pub(super) momentum: Tensor<3>,
    /// How many gradients that sum stands for: the sum of their decays. Formats 1 and 2 do not say.
    pub(super) momentum_count: Option<f64>,
    /// The decayed sum of squared gradients, `[matrices, rows, columns]`.
    pub(super) squares: Tensor<3>,
    /// How many gradients that sum stands for.
    pub(super) squares_count: f64,
    /// With AMSGrad, the highest that `squares` has been, `[matrices, rows, columns]`.
    pub(super) peaks: Option<Tensor<3>>,
    /// The decayed count of gradients that touched each row, `[matrices, rows, 1]`.
    pub(super) activity: Tensor<3>,
    /// `None` for a vector or a table.
    pub(super) whitening: Option<Whitening>,
    /// What rounding to half precision took from the parameter, `[matrices, rows, columns]`.
    pub(super) remainder: Option<Tensor<3>>,
    /// The gradients that a device ignored and that are not yet reported, `[1]`.
    pub(super) ignored: Tensor<1>,
}

/// How far a review has come.
#[derive(Debug, Clone)]
pub(super) enum Review {
    None,
    /// Its numbers must be worked out again, as the state was stored, moved or converted since.
    Due,
    Posted(Posted),
}

/// A review whose numbers are on their way from the device.
#[derive(Debug, Clone)]
pub(super) struct Posted {
    pub letter: Arc<Letter>,
    /// Each factor's [`stacked`](Factor::stacked).
    pub stacks: Vec<Tensor<3>>,
}

impl Review {
    pub fn due_if(is_due: bool) -> Self {
        if is_due { Self::Due } else { Self::None }
    }

    pub fn is_pending(&self) -> bool {
        !matches!(self, Self::None)
    }
}

/// What turns Adam's update of a matrix into NysKron's.
#[derive(Debug, Clone)]
pub(super) struct Whitening<T = Tensor<3>> {
    pub rows: Factor<T>,
    pub columns: Factor<T>,
    /// The decayed sum of the squared norms of Adam's updates, `[matrices, 1, 1]`.
    pub adam_energy: T,
    /// The same for the whitened updates.
    pub whitened_energy: T,
}

impl NysKronState {
    /// The state before the first step on `grad`, `[matrices, rows, columns]`.
    pub(super) fn new(grad: &Tensor<3>) -> Self {
        let [matrices, rows, _] = grad.dims();
        let options = (&grad.device(), grad.dtype());
        Self {
            steps: 0,
            review: Review::None,
            momentum: grad.zeros_like(),
            momentum_count: Some(0.0),
            squares: grad.zeros_like(),
            squares_count: 0.0,
            peaks: None,
            activity: Tensor::zeros([matrices, rows, 1], options),
            whitening: None,
            remainder: None,
            ignored: Tensor::zeros([1], options),
        }
    }

    /// This state as that of a parameter of `shape`, or `None` if it belongs to another.
    pub(super) fn fitted(self, shape: &[usize]) -> Option<Self> {
        let stack = Stack::of(shape);
        let dims = stack.dims();
        if self.momentum.dims() == dims {
            // Format 1 whitened matrices that now count as vectors, and nothing reviews those.
            return Some(Self { whitening: self.whitening.filter(|_| !stack.is_vector()), ..self });
        }
        // Format 1 saw a stack as one matrix. Its moments carry over, and its sketches start again.
        let [rows, columns] = first_axis_by_the_rest(shape);
        (self.momentum.dims() == [1, rows, columns]).then(|| Self {
            activity: Tensor::zeros([dims[0], dims[1], 1], (&self.momentum.device(), self.momentum.dtype())),
            momentum: self.momentum.reshape(dims),
            squares: self.squares.reshape(dims),
            peaks: None,
            remainder: self.remainder.map(|remainder| remainder.reshape(dims)),
            whitening: None,
            review: Review::None,
            ..self
        })
    }

    /// Applies `change` to every tensor.
    pub(super) fn map(self, change: impl Fn(Tensor<3>) -> Tensor<3>) -> Self {
        Self {
            review: Review::due_if(self.review.is_pending()),
            momentum: change(self.momentum),
            squares: change(self.squares),
            peaks: self.peaks.map(&change),
            activity: change(self.activity),
            whitening: self.whitening.map(|whitening| whitening.map(&change)),
            remainder: self.remainder.map(&change),
            ignored: change(self.ignored.reshape([1, 1, 1])).reshape([1]),
            ..self
        }
    }
}

impl<T> Whitening<T> {
    pub fn map<U>(self, mut change: impl FnMut(T) -> U) -> Whitening<U> {
        Whitening {
            rows: self.rows.map(&mut change),
            columns: self.columns.map(&mut change),
            adam_energy: change(self.adam_energy),
            whitened_energy: change(self.whitened_energy),
        }
    }
}

impl Whitening {
    /// A whitening by these factors that has seen no update yet.
    pub fn new(rows: Factor, columns: Factor) -> Self {
        Self { adam_energy: rows.trace.zeros_like(), whitened_energy: rows.trace.zeros_like(), rows, columns }
    }
}
