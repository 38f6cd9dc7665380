//! The primitives as operations on Burn's tensors, for any device and precision.

use std::cell::RefCell;
use std::ops::{Add, Div, Mul, Sub};

use burn::tensor::{DType, Device, Tensor, TensorData};
use nys_core::internal::products::{long_matmul, long_sum};

use super::{Lane, Machine, Side, Source, Sum};
use crate::optimizers::kron::constants::TINY;

/// The axes of a stack, `[matrices, rows, columns]`.
const ROWS: usize = 1;
const COLUMNS: usize = 2;

/// The machine for stacks like one given tensor. A reference to it is the [`Machine`].
pub(in crate::optimizers::kron) struct Tensors {
    matrices: usize,
    device: Device,
    dtype: DType,
    /// What the running formula has calculated.
    values: RefCell<Vec<Tensor<3>>>,
}

/// Names one of a formula's tensors, so that it can be copied as a number can.
#[derive(Clone, Copy)]
pub(in crate::optimizers::kron) struct Value<'a> {
    machine: &'a Tensors,
    index: usize,
}

impl Tensors {
    pub fn like(stack: &Tensor<3>) -> Self {
        let (device, dtype) = (stack.device(), stack.dtype());
        Self { matrices: stack.dims()[0], device, dtype, values: RefCell::default() }
    }

    fn keep(&self, tensor: Tensor<3>) -> Value<'_> {
        let mut values = self.values.borrow_mut();
        values.push(tensor);
        Value { machine: self, index: values.len() - 1 }
    }
}

impl<'a> Machine for &'a Tensors {
    type Matrix = Tensor<3>;
    type Lane = Value<'a>;

    fn shape(&self, matrix: &Tensor<3>) -> [usize; 2] {
        let [_, rows, columns] = matrix.dims();
        [rows, columns]
    }

    fn matrix(&self, values: &[f64], [rows, columns]: [usize; 2]) -> Tensor<3> {
        let data = TensorData::new(values.repeat(self.matrices), [self.matrices, rows, columns]);
        Tensor::from_data(data.convert_dtype(self.dtype), (&self.device, self.dtype))
    }

    fn zeros(&self, [rows, columns]: [usize; 2]) -> Tensor<3> {
        Tensor::zeros([self.matrices, rows, columns], (&self.device, self.dtype))
    }

    fn sweep<const C: usize, const R: usize, const S: usize>(
        &self,
        changed: [&mut Tensor<3>; C],
        read: [Source<Tensor<3>>; R],
        sums: [Sum; S],
        formula: impl Fn([Value<'a>; C], [Value<'a>; R]) -> ([Value<'a>; C], [Value<'a>; S]) + Copy + Sync,
    ) -> [Tensor<3>; S] {
        let read = read.map(|source| match source {
            Source::Of(matrix) | Source::EachColumn(matrix) => matrix.clone(),
            Source::Number(number) => Tensor::full([1, 1, 1], number, (&self.device, self.dtype)),
            Source::EachRow(vector) => turned(vector.clone()),
            Source::Product(left, right) if left.dims()[ROWS] == 1 => turned(left.clone()) * right.clone(),
            Source::Product(left, right) => left.clone().transpose().matmul(right.clone()),
        });
        let old = changed.each_ref().map(|matrix| self.keep(Tensor::clone(matrix)));
        let (new, terms) = formula(old, read.map(|tensor| self.keep(tensor)));
        for (matrix, new) in changed.into_iter().zip(new) {
            *matrix = new.tensor();
        }
        let terms = terms.map(Value::tensor);
        // Fusion writes out no tensor that is dropped before a sum needs the result.
        self.values.borrow_mut().clear();
        // Burn's `sum` would add in no fixed order on a GPU.
        std::array::from_fn(|index| match (sums[index], terms[index].clone()) {
            (Sum::Each(Side::Rows), term) => turned(long_sum(term, COLUMNS)),
            (Sum::Each(Side::Columns), term) => long_sum(term, ROWS),
            (Sum::All, term) => long_sum(long_sum(term, COLUMNS), ROWS),
        })
    }

    fn project(&self, matrix: &Tensor<3>, basis: &Tensor<3>, side: Side) -> Tensor<3> {
        let matrix = if side == Side::Rows { matrix.clone() } else { matrix.clone().transpose() };
        long_matmul(basis.clone(), matrix)
    }

    fn orthonormalise(&self, thin: &mut Tensor<3>, least: f64) -> Tensor<3> {
        let rank = thin.dims()[ROWS];
        let floors = long_sum(thin.clone().square(), COLUMNS) * (least * least) + TINY;
        let (mut units, mut lengths) = (Vec::new(), Vec::new());
        for index in 0..rank {
            let row = thin.clone().narrow(ROWS, index, 1);
            let overlaps = long_sum(thin.clone() * row.clone(), COLUMNS);
            let squared_length = overlaps.clone().narrow(ROWS, index, 1);
            let is_lost = squared_length.clone().lower_equal(floors.clone().narrow(ROWS, index, 1));
            let length = squared_length.sqrt();
            let scale = length.clone().mask_fill(is_lost.clone(), 1.0).recip().mask_fill(is_lost, 0.0);
            let unit = row * scale.clone();
            thin.inplace(|thin| thin - overlaps * scale * unit.clone());
            units.push(unit);
            lengths.push(length);
        }
        *thin = Tensor::cat(units, ROWS);
        Tensor::cat(lengths, COLUMNS)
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

    /// A GPU flushes such numbers by itself, and f64 seldom meets them.
    fn flushed(self, _least: f64) -> Self {
        self
    }
}
