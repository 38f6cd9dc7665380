//! A stack of matrices in the host's memory.

use std::ops::Range;

use burn::tensor::{DType, Device, Tensor, TensorData};
use nys_core::internal::host::Buffer;

use super::halves::{Changed, Halves};
use super::scratch::{LINE, line_start};
use crate::rounding::{is_half, round_values};

/// Matrices of one shape, one after the other, each laid out by rows.
#[derive(Debug, Clone)]
pub struct Matrix {
    values: Values,
    /// `[matrices, rows, columns]`.
    pub dims: [usize; 3],
}

#[derive(Debug)]
enum Values {
    /// The entries are those in the range. For new zeros, it starts on a cache line.
    Own(Vec<f32>, Range<usize>),
    /// A step makes many single numbers, which need no allocation.
    One([f32; 1]),
    /// These two are boxed, as a step moves its small matrices often.
    Taken(Box<Buffer>),
    Half(Box<Halves>),
}

impl Values {
    fn of(values: Vec<f32>) -> Self {
        let length = values.len();
        Self::Own(values, 0..length)
    }

    /// All of them in f32. Those in half precision are widened for good.
    fn all_mut(&mut self) -> &mut [f32] {
        match self {
            Self::Own(values, range) => &mut values[range.clone()],
            Self::One(value) => value,
            Self::Taken(buffer) => buffer.values(),
            Self::Half(halves) => {
                *self = Self::of(halves.take_wide());
                self.all_mut()
            }
        }
    }
}

/// A copy is for working in, so it is in f32.
impl Clone for Values {
    fn clone(&self) -> Self {
        match self {
            Self::Own(values, range) => Self::Own(values.clone(), range.clone()),
            Self::One(value) => Self::One(*value),
            Self::Taken(buffer) => Self::Taken(buffer.clone()),
            Self::Half(halves) => Self::of(halves.widened()),
        }
    }
}

impl Matrix {
    pub(super) fn zeros(matrices: usize, [rows, columns]: [usize; 2]) -> Self {
        let (dims, length) = ([matrices, rows, columns], matrices * rows * columns);
        if length == 1 {
            return Self { values: Values::One([0.0]), dims };
        }
        let values = vec![0.0; length + LINE];
        let start = line_start(&values);
        Self { values: Values::Own(values, start..start + length), dims }
    }

    /// Takes over the buffer of a CPU backend's tensor, in f32 or in half precision. With a `key`, a sweep changes
    /// the latter in place, and rounds by that key. So that is for a stack that changes once.
    pub fn take(stack: Tensor<3>, key: impl FnOnce() -> Option<u32>) -> Self {
        let dims = stack.dims();
        let values = if is_half(stack.dtype()) {
            match Halves::new(stack.into_data(), key()) {
                Ok(halves) => Values::Half(Box::new(halves)),
                Err(data) => Values::of(data.iter::<f32>().collect()),
            }
        } else {
            Values::Taken(Box::new(Buffer::take(stack.cast(DType::F32))))
        };
        Self { values, dims }
    }

    /// The stack as a tensor. A buffer that was taken goes back as it is.
    pub fn restore(self, device: &Device) -> Tensor<3> {
        if let Values::Taken(buffer) = self.values {
            return buffer.restore(device);
        }
        Tensor::from_data(TensorData::new(self.values().to_vec(), self.dims), (device, DType::F32))
    }

    /// The stack as a tensor of `dtype`. To half precision it is rounded at random, by `key`.
    pub fn restore_as(self, dtype: DType, key: impl FnOnce() -> u32, device: &Device) -> Tensor<3> {
        if !is_half(dtype) {
            return self.restore(device).cast(dtype);
        }
        let data = match self.values {
            Values::Half(halves) if halves.data.dtype() == dtype => halves.data,
            _ => round_values(self.values(), self.dims, dtype, key()),
        };
        Tensor::from_data(data, (device, dtype))
    }

    /// `[rows, columns]`.
    pub fn shape(&self) -> [usize; 2] {
        [self.dims[1], self.dims[2]]
    }

    /// The entries of the whole stack.
    pub fn values(&self) -> &[f32] {
        match &self.values {
            Values::Own(values, range) => &values[range.clone()],
            Values::One(value) => value,
            Values::Taken(buffer) => buffer.read(),
            Values::Half(halves) => halves.wide(),
        }
    }

    pub fn values_mut(&mut self) -> &mut [f32] {
        self.values.all_mut()
    }

    /// The entries of the stack's matrix `index`.
    pub(super) fn part(&self, index: usize) -> &[f32] {
        let size = self.dims[1] * self.dims[2];
        &self.values()[index * size..][..size]
    }

    /// Its bits and their precision, if that is a half one.
    pub(super) fn half_part(&self, index: usize) -> Option<(&[u16], DType)> {
        let Values::Half(halves) = &self.values else { return None };
        let size = self.dims[1] * self.dims[2];
        Some((&halves.bits()[index * size..][..size], halves.data.dtype()))
    }

    /// The same matrix, for a sweep to change.
    pub(super) fn changed_part(&mut self, index: usize) -> Changed<'_> {
        let size = self.dims[1] * self.dims[2];
        let is_in_place = matches!(&self.values, Values::Half(halves) if halves.is_changed_in_place());
        match (&mut self.values, is_in_place) {
            (Values::Half(halves), true) => halves.changed(index * size, size),
            (values, _) => Changed::Wide(&mut values.all_mut()[index * size..][..size]),
        }
    }

    pub(super) fn part_mut(&mut self, index: usize) -> &mut [f32] {
        let size = self.dims[1] * self.dims[2];
        &mut self.values_mut()[index * size..][..size]
    }
}
