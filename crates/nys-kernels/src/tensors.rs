//! The operations as calls of Burn's tensors, for any device and precision.

use std::cell::RefCell;
use std::ops::{Add, Div, Mul, Sub};
use std::sync::OnceLock;

use burn::tensor::{DType, Device, Tensor, TensorData};
use nys_core::internal::products::{long_matmul, long_sum};

use crate::error::ShapeError;
use crate::lane::{Lane, Sealed};
use crate::machine::{CHOLESKY_SHIFT, LEAST_PIVOT_SHARE, LEAST_SQUARED_LENGTH, Primitives};
use crate::operands::{Factor, Output, Side, Source};

/// The axes of a stack, `[matrices, rows, columns]`.
const MATRICES: usize = 0;
const ROWS: usize = 1;
const COLUMNS: usize = 2;

/// The machine that calls Burn's tensor operations. A reference to it is a [`Machine`](crate::Machine), whose
/// matrices are tensors of `[matrices, rows, columns]`.
#[derive(Debug)]
pub struct Tensors {
    matrices: usize,
    device: Device,
    dtype: DType,
    /// What the running formula has calculated.
    values: RefCell<Vec<Tensor<3>>>,
    pub(crate) error: OnceLock<ShapeError>,
}

/// Names one of a formula's tensors, so that it can be copied as a number can.
#[derive(Clone, Copy)]
pub struct Value<'a> {
    machine: &'a Tensors,
    index: usize,
}

impl Tensors {
    /// The machine for stacks of as many matrices as `stack`, on its device and in its precision.
    pub fn like(stack: &Tensor<3>) -> Self {
        let (device, dtype) = (stack.device(), stack.dtype());
        Self { matrices: stack.dims()[0], device, dtype, values: RefCell::default(), error: OnceLock::new() }
    }

    fn keep(&self, tensor: Tensor<3>) -> Value<'_> {
        let mut values = self.values.borrow_mut();
        values.push(tensor);
        Value { machine: self, index: values.len() - 1 }
    }
}

impl<'a> Primitives for &'a Tensors {
    type Matrix = Tensor<3>;
    type Lane = Value<'a>;

    fn error(&self) -> &OnceLock<ShapeError> {
        &self.error
    }

    fn shape_of(&self, matrix: &Tensor<3>) -> [usize; 2] {
        let [_, rows, columns] = matrix.dims();
        [rows, columns]
    }

    fn new_matrix(&self, values: Option<&[f64]>, [rows, columns]: [usize; 2]) -> Tensor<3> {
        let (dims, options) = ([self.matrices, rows, columns], (&self.device, self.dtype));
        let Some(values) = values else { return Tensor::zeros(dims, options) };
        Tensor::from_data(
            TensorData::new(values.repeat(self.matrices), dims).convert_dtype(self.dtype),
            options,
        )
    }

    fn run_sweep<const C: usize, const R: usize, const S: usize>(
        &self,
        [rows, columns]: [usize; 2],
        state: [&mut Tensor<3>; C],
        read: [Source<Tensor<3>>; R],
        outputs: [Output; S],
        formula: impl Fn([Value<'a>; C], [Value<'a>; R]) -> ([Value<'a>; C], [Value<'a>; S]) + Copy + Sync,
    ) -> [Tensor<3>; S] {
        let read = read.map(|source| match source {
            Source::Of(matrix) | Source::EachColumn(matrix) => matrix.clone(),
            Source::Take(matrix) => matrix,
            Source::Number(number) => Tensor::full([1, 1, 1], number, (&self.device, self.dtype)),
            Source::EachRow(vector) => turned(vector.clone()),
            Source::Product(left, right) if left.dims()[ROWS] == 1 => turned(left.clone()) * right.clone(),
            Source::Product(left, right) => left.clone().transpose().matmul(right.clone()),
        });
        let old = state.each_ref().map(|matrix| self.keep(Tensor::clone(matrix)));
        let (new, terms) = formula(old, read.map(|tensor| self.keep(tensor)));
        let dims = [self.matrices, rows, columns];
        let whole = |value: Value| {
            let tensor = value.tensor();
            // A formula of numbers alone gives a smaller tensor.
            if tensor.dims() == dims { tensor } else { tensor + self.new_matrix(None, [rows, columns]) }
        };
        for (matrix, new) in state.into_iter().zip(new) {
            *matrix = whole(new);
        }
        let terms = terms.map(whole);
        // Fusion writes out no tensor that is dropped before a sum needs the result.
        self.values.borrow_mut().clear();
        // Burn's `sum` would add in no fixed order on a GPU.
        std::array::from_fn(|index| match (outputs[index], terms[index].clone()) {
            (Output::Entries, term) => term,
            (Output::Sums(Side::Rows), term) => turned(long_sum(term, COLUMNS)),
            (Output::Sums(Side::Columns), term) => long_sum(term, ROWS),
            (Output::Total, term) => long_sum(long_sum(term, COLUMNS), ROWS),
        })
    }

    fn run_project(&self, matrix: &Tensor<3>, basis: &Tensor<3>, side: Side) -> Tensor<3> {
        let matrix = if side == Side::Rows { matrix.clone() } else { matrix.clone().transpose() };
        long_matmul(basis.clone(), matrix)
    }

    fn run_matmul(&self, factors: [Factor<Tensor<3>>; 2], _: [usize; 2]) -> Tensor<3> {
        let [left, right] = factors.map(|factor| match factor {
            Factor::Plain(matrix) => matrix.clone(),
            Factor::Transposed(matrix) => matrix.clone().transpose(),
        });
        long_matmul(left, right)
    }

    fn run_stack_total(&self, number: &Tensor<3>) -> Tensor<3> {
        long_sum(number.clone(), MATRICES).repeat_dim(MATRICES, self.matrices)
    }

    fn run_scale(&self, matrix: Tensor<3>, factor: &Tensor<3>) -> Tensor<3> {
        let is_zero = factor.clone().equal_scalar(0.0).expand(matrix.dims());
        matrix.mask_fill(is_zero, 0.0) * factor.clone()
    }

    /// Gaussian elimination on the Gram matrix, with the identity beside it.
    fn run_inverse_cholesky(&self, gram: Tensor<3>) -> [Tensor<3>; 2] {
        let rank = gram.dims()[ROWS];
        let ones: Vec<f64> = (0..rank * rank).map(|index| f64::from(index % (rank + 1) == 0)).collect();
        let identity = self.new_matrix(Some(&ones), [rank, rank]);
        let diagonal = gram.clone() * identity.clone();
        let floors = long_sum(diagonal.clone(), COLUMNS) * LEAST_PIVOT_SHARE + LEAST_SQUARED_LENGTH;
        let mut both = Tensor::cat(vec![gram + diagonal * CHOLESKY_SHIFT, identity], COLUMNS);
        let (mut rows, mut lengths) = (Vec::new(), Vec::new());
        for index in 0..rank {
            let row = both.clone().narrow(ROWS, index, 1);
            let pivot = row.clone().narrow(COLUMNS, index, 1);
            let is_lost = pivot.clone().lower_equal(floors.clone().narrow(ROWS, index, 1));
            let scale = pivot.clone().mask_fill(is_lost.clone(), 1.0).sqrt().recip().mask_fill(is_lost, 0.0);
            let row = row * scale.clone();
            both.inplace(|both| both - turned(row.clone().narrow(COLUMNS, 0, rank)) * row.clone());
            rows.push(row.narrow(COLUMNS, rank, rank));
            lengths.push(pivot * scale);
        }
        [Tensor::cat(rows, ROWS), Tensor::cat(lengths, COLUMNS)]
    }
}

/// Turns a stack of rows into one of columns, or back.
///
/// `transpose` would leave a view. In Burn 0.22, fused operations on wgpu can give wrong results for such a view.
fn turned(vectors: Tensor<3>) -> Tensor<3> {
    let [matrices, rows, columns] = vectors.dims();
    vectors.reshape([matrices, columns, rows])
}

impl Value<'_> {
    fn tensor(self) -> Tensor<3> {
        self.machine.values.borrow()[self.index].clone()
    }

    fn map(self, operation: impl FnOnce(Tensor<3>) -> Tensor<3>) -> Self {
        self.machine.keep(operation(self.tensor()))
    }

    /// Applies an `operation` that needs both tensors in one shape.
    fn pair(self, other: Self, operation: impl FnOnce(Tensor<3>, Tensor<3>) -> Tensor<3>) -> Self {
        let (own, other) = (self.tensor(), other.tensor());
        let shape: [usize; 3] = std::array::from_fn(|axis| own.dims()[axis].max(other.dims()[axis]));
        self.machine.keep(operation(own.expand(shape), other.expand(shape)))
    }
}

macro_rules! operators {
    ($($operator:ident $method:ident),*) => {$(
        impl $operator for Value<'_> {
            type Output = Self;

            fn $method(self, other: Self) -> Self {
                self.map(|own| $operator::$method(own, other.tensor()))
            }
        }

        impl $operator<f64> for Value<'_> {
            type Output = Self;

            fn $method(self, number: f64) -> Self {
                self.map(|own| $operator::$method(own, number))
            }
        }
    )*};
}

operators!(Add add, Sub sub, Mul mul, Div div);

impl Sealed for Value<'_> {}

impl Lane for Value<'_> {
    fn sqrt(self) -> Self {
        self.map(Tensor::sqrt)
    }

    fn abs(self) -> Self {
        self.map(Tensor::abs)
    }

    fn min(self, other: Self) -> Self {
        self.pair(other, Tensor::min_pair)
    }

    fn max(self, other: Self) -> Self {
        self.pair(other, Tensor::max_pair)
    }

    fn at_least(self, least: f64) -> Self {
        self.map(|own| own.clamp_min(least))
    }

    fn at_most(self, most: f64) -> Self {
        self.map(|own| own.clamp_max(most))
    }

    fn recip(self) -> Self {
        self.map(Tensor::recip)
    }

    fn is_below(self, limit: f64) -> Self {
        self.map(|own| own.zeros_like().mask_fill(own.lower_scalar(limit), 1.0))
    }

    fn is_finite(self) -> Self {
        self.map(|own| own.zeros_like().mask_fill(own.is_finite(), 1.0))
    }

    /// A GPU flushes such numbers by itself, and f64 seldom meets them.
    fn flushed(self, _least: f64) -> Self {
        self
    }
}
