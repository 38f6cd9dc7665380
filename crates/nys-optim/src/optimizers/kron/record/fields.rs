//! Checked access to one parameter's fields in a Burn optimizer record.

use burn::optim::StateSource;
use burn::tensor::{DType, Device, Tensor, TensorData};
use nys_core::{Error, Result};

use crate::burnpack::unusable;
use crate::optimizers::kron::shape::Stack;
use crate::optimizers::kron::stages::field::Sign;

pub(super) struct Fields<'a> {
    pub prefix: &'a str,
    pub source: &'a mut StateSource,
    pub device: &'a Device,
}

impl Fields<'_> {
    pub fn count(&mut self, name: &str) -> Result<u64> {
        let count = self.source.take_scalar(self.prefix, name).and_then(|value| u64::try_from(value).ok());
        count.ok_or_else(|| self.damaged(name))
    }

    /// Zero if the record has no such count.
    pub fn count_or_zero(&mut self, name: &str) -> Result<u64> {
        let count = self.source.take_scalar(self.prefix, name).map_or(Ok(0), u64::try_from);
        count.map_err(|_| self.damaged(name))
    }

    pub fn number(&mut self, name: &str) -> Result<f64> {
        self.optional_number(name)?.ok_or_else(|| self.damaged(name))
    }

    pub fn optional_number(&mut self, name: &str) -> Result<Option<f64>> {
        let Some(value) = self.source.take_scalar(self.prefix, name) else { return Ok(None) };
        let number = f64::try_from(value).ok().filter(|number| number.is_finite() && *number >= 0.0);
        number.map(Some).ok_or_else(|| self.damaged(name))
    }

    /// A float tensor with the lengths in `shape`, where `None` stands for any length but zero.
    pub fn tensor<const D: usize>(
        &mut self,
        name: &str,
        sign: Sign,
        shape: [Option<usize>; D],
    ) -> Result<Tensor<D>> {
        self.optional_tensor(name, sign, shape)?.ok_or_else(|| self.damaged(name))
    }

    pub fn optional_tensor<const D: usize>(
        &mut self,
        name: &str,
        sign: Sign,
        shape: [Option<usize>; D],
    ) -> Result<Option<Tensor<D>>> {
        let Some(data) = self.source.take_tensor(self.prefix, name) else { return Ok(None) };
        let fits = |(&found, wanted): (&usize, Option<usize>)| {
            found > 0 && wanted.is_none_or(|wanted| wanted == found)
        };
        if data.rank() != D || !data.shape().iter().zip(shape).all(fits) {
            return Err(self.damaged(name));
        }
        self.to_tensor(name, sign, data).map(Some)
    }

    /// A float tensor of a parameter's own shape, as the stack of matrices that it counts as.
    pub fn optional_stack(&mut self, name: &str, sign: Sign) -> Result<Option<Tensor<3>>> {
        let Some(data) = self.source.take_tensor(self.prefix, name) else { return Ok(None) };
        let (bytes, shape, dtype) = data.into_parts();
        if shape.contains(&0) {
            return Err(self.damaged(name));
        }
        self.to_tensor(name, sign, TensorData::from_bytes(bytes, Stack::of(&shape).dims(), dtype)).map(Some)
    }

    /// Refuses numbers that would spoil every later step.
    fn to_tensor<const D: usize>(&self, name: &str, sign: Sign, data: TensorData) -> Result<Tensor<D>> {
        if !data.dtype().is_float() {
            return Err(self.damaged(name));
        }
        let least = if sign == Sign::NonNegative { 0.0 } else { f64::MIN };
        if let Some(value) = data.iter::<f64>().find(|value| !(least..=f64::MAX).contains(value)) {
            return Err(unusable(format!("`{}.{name}` holds {value}", self.prefix)));
        }
        let dtype = if self.device.supports_dtype(data.dtype()) { data.dtype() } else { DType::F32 };
        Ok(Tensor::from_data(data.convert_dtype(dtype), (self.device, dtype)))
    }

    pub fn damaged(&self, name: &str) -> Error {
        unusable(format!("`{}.{name}` is missing or misshapen", self.prefix))
    }
}
