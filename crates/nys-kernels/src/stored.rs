//! A matrix between two steps.

use std::sync::{Arc, OnceLock};

use burn::tensor::{DType, Device, Tensor};
use nys_core::internal::host::all_to_host;

use crate::cpu::matrix::Matrix;
use crate::error::ShapeError;
use crate::gpu::trace::pack::Spot;

/// Names a matrix of a step's state, and says how it is kept.
#[derive(Debug, Clone, Copy)]
pub enum Label {
    /// It has an entry for each weight. It is a tensor between steps, and may be in bf16.
    PerWeight(&'static str),
    /// It has any shape, and is in full precision. Between steps it stays in the machine's own form.
    Small(&'static str),
}

/// A stack of matrices between two steps, `[matrices, rows, columns]`. It is made from a tensor.
#[derive(Debug, Clone)]
pub struct Stored(pub(crate) Form);

/// To make a tensor of each small matrix at each step would take as long as a small parameter's arithmetic.
#[derive(Debug, Clone)]
pub(crate) enum Form {
    Tensor(Box<Tensor<3>>),
    Cpu(Matrix, Arc<Device>),
    #[cfg_attr(not(feature = "gpu"), expect(dead_code, reason = "only the GPU's kernels make one"))]
    Packed(Arc<Tensor<1>>, Spot),
}

impl From<Tensor<3>> for Stored {
    fn from(stack: Tensor<3>) -> Self {
        Self(Form::Tensor(Box::new(stack)))
    }
}

impl Stored {
    /// The stack as a tensor.
    pub fn into_tensor(self) -> Tensor<3> {
        match self.0 {
            Form::Tensor(stack) => *stack,
            Form::Cpu(matrix, device) => matrix.restore(&device),
            Form::Packed(pack, spot) => spot.tensor(&pack),
        }
    }

    /// `[matrices, rows, columns]`.
    pub fn dims(&self) -> [usize; 3] {
        match &self.0 {
            Form::Tensor(stack) => stack.dims(),
            Form::Cpu(matrix, _) => matrix.dims,
            Form::Packed(_, spot) => spot.dims,
        }
    }

    /// Its precision.
    pub fn dtype(&self) -> DType {
        if let Form::Tensor(stack) = &self.0 { stack.dtype() } else { DType::F32 }
    }

    /// Its device.
    pub fn device(&self) -> Device {
        match &self.0 {
            Form::Tensor(stack) => stack.device(),
            Form::Cpu(_, device) => Device::clone(device),
            Form::Packed(pack, _) => pack.device(),
        }
    }

    /// The values of `all`, which are on one device, with one host synchronisation and no launch.
    pub fn read_all(all: &[&Self]) -> nys_core::Result<Vec<Vec<f64>>> {
        let tensor = |stored: &&Self| match &stored.0 {
            Form::Packed(pack, spot) => spot.surroundings(pack),
            _ => Self::clone(stored).into_tensor(),
        };
        let values = |(stored, found): (&&Self, Vec<f64>)| match &stored.0 {
            Form::Packed(_, spot) => spot.values_among(&found),
            _ => found,
        };
        Ok(all.iter().zip(all_to_host(all.iter().map(tensor))?).map(values).collect())
    }

    /// This as the matrix `label` of a parameter's `stack`. If it cannot be that, it sets the `error`.
    pub(crate) fn fitted(self, label: Label, stack: [usize; 3], error: &OnceLock<ShapeError>) -> Self {
        let dims = self.dims();
        match label {
            Label::PerWeight(_) if dims == stack => self,
            Label::Small(_) if dims[0] == stack[0] && !dims.contains(&0) => self,
            Label::Small(_) if dims[0] == 1 && !dims.contains(&0) => {
                self.into_tensor().repeat_dim(0, stack[0]).into()
            }
            Label::PerWeight(name) | Label::Small(name) => {
                error.get_or_init(|| ShapeError::new(name, [dims, stack]));
                self
            }
        }
    }
}
