//! A stack of matrices in the host's memory.

use std::ops::Range;

use burn::tensor::{DType, Device, Tensor, TensorData};
use nys_core::internal::host::Buffer;

use super::memory::{LINE, line_start};
use crate::optimizers::kron::rounding::{is_half, round_values};

/// f32 matrices of one shape, one after the other, each laid out by rows.
#[derive(Debug, Clone)]
pub(in crate::optimizers::kron) struct Matrix {
    values: Values,
    pub(super) rows: usize,
    pub(super) columns: usize,
}

#[derive(Debug, Clone)]
enum Values {
    /// The entries are those in the range, which starts on a cache line.
    Own(Vec<f32>, Range<usize>),
    /// A step makes many single numbers, which need no allocation.
    One([f32; 1]),
    Taken(Buffer),
}

impl Matrix {
    pub(super) fn zeros(matrices: usize, [rows, columns]: [usize; 2]) -> Self {
        let length = matrices * rows * columns;
        if length == 1 {
            return Self { values: Values::One([0.0]), rows, columns };
        }
        let values = vec![0.0; length + LINE];
        let start = line_start(&values);
        Self { values: Values::Own(values, start..start + length), rows, columns }
    }

    /// Takes over the buffer of a CPU backend's tensor, once that is f32.
    pub fn take(stack: Tensor<3>) -> Self {
        let [_, rows, columns] = stack.dims();
        Self { values: Values::Taken(Buffer::take(stack.cast(DType::F32))), rows, columns }
    }

    /// The stack as a tensor. A buffer that was taken goes back as it is.
    pub fn restore(self, device: &Device) -> Tensor<3> {
        if let Values::Taken(buffer) = self.values {
            return buffer.restore(device);
        }
        let values = self.values().to_vec();
        let shape = [values.len() / (self.rows * self.columns), self.rows, self.columns];
        Tensor::from_data(TensorData::new(values, shape), (device, DType::F32))
    }

    /// The stack as a tensor of `dtype`. To half precision it is rounded at random, by `key`.
    pub fn restore_as(self, dtype: DType, key: impl FnOnce() -> u32, device: &Device) -> Tensor<3> {
        if !is_half(dtype) {
            return self.restore(device).cast(dtype);
        }
        let shape = [self.values().len() / (self.rows * self.columns), self.rows, self.columns];
        Tensor::from_data(round_values(self.values(), shape, dtype, key()), (device, dtype))
    }

    /// The entries of the whole stack.
    pub fn values(&self) -> &[f32] {
        match &self.values {
            Values::Own(values, range) => &values[range.clone()],
            Values::One(value) => value,
            Values::Taken(buffer) => buffer.read(),
        }
    }

    pub fn values_mut(&mut self) -> &mut [f32] {
        match &mut self.values {
            Values::Own(values, range) => &mut values[range.clone()],
            Values::One(value) => value,
            Values::Taken(buffer) => buffer.values(),
        }
    }

    /// The entries of the stack's matrix `index`.
    pub(super) fn part(&self, index: usize) -> &[f32] {
        let size = self.rows * self.columns;
        &self.values()[index * size..][..size]
    }

    pub(super) fn part_mut(&mut self, index: usize) -> &mut [f32] {
        let size = self.rows * self.columns;
        &mut self.values_mut()[index * size..][..size]
    }
}
