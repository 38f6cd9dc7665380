//! Checked access to one parameter's fields in a Burn optimizer record.

use burn::optim::StateSource;
use burn::tensor::{Device, Tensor};
use nys_core::{Error, Result};

use crate::burnpack::unusable;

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

    pub fn number(&mut self, name: &str) -> Result<f64> {
        self.optional_number(name)?.ok_or_else(|| self.damaged(name))
    }

    pub fn optional_number(&mut self, name: &str) -> Result<Option<f64>> {
        let Some(value) = self.source.take_scalar(self.prefix, name) else { return Ok(None) };
        let number = f64::try_from(value).ok().filter(|number| number.is_finite() && *number >= 0.0);
        number.map(Some).ok_or_else(|| self.damaged(name))
    }

    /// A float tensor with the lengths in `shape`, where `None` stands for any length but zero.
    pub fn tensor<const D: usize>(&mut self, name: &str, shape: [Option<usize>; D]) -> Result<Tensor<D>> {
        self.optional_tensor(name, shape)?.ok_or_else(|| self.damaged(name))
    }

    pub fn optional_tensor<const D: usize>(
        &mut self,
        name: &str,
        shape: [Option<usize>; D],
    ) -> Result<Option<Tensor<D>>> {
        let Some(data) = self.source.take_tensor(self.prefix, name) else { return Ok(None) };
        let fits = |(&found, wanted): (&usize, Option<usize>)| {
            found > 0 && wanted.is_none_or(|wanted| wanted == found)
        };
        let dtype = data.dtype();
        if data.rank() != D || !dtype.is_float() || !data.shape().iter().zip(shape).all(fits) {
            return Err(self.damaged(name));
        }
        Ok(Some(Tensor::from_data(data, (self.device, dtype))))
    }

    pub fn damaged(&self, name: &str) -> Error {
        unusable(format!("`{}.{name}` is missing or misshapen", self.prefix))
    }
}
