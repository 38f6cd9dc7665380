//! The stored form of a whole-model optimizer: a burnpack file with a JSON header.

use std::collections::BTreeMap;

use burn::tensor::{Bytes, Tensor, TensorData};
use burn_pack::{Reader, Writer};
use nys_core::{Error, Result, Space};
use serde::{Deserialize, Serialize, de::DeserializeOwned};

use crate::burnpack::{check_format, read_tensors, unusable};

/// The format that this release writes. It reads this one and every earlier one.
const FORMAT: u32 = 1;
const FORMAT_KEY: &str = "nys.format";
const HEADER_KEY: &str = "nys.header";

#[derive(Debug, Clone, Serialize, Deserialize)]
struct Header {
    optimizer: String,
    /// Listed, so that a missing tensor is an error and not an absent option.
    tensors: Vec<String>,
    values: BTreeMap<String, serde_json::Value>,
}

/// Named values and tensors, on the host.
#[derive(Debug, Clone)]
pub(crate) struct Record {
    header: Header,
    tensors: BTreeMap<String, TensorData>,
}

impl Record {
    pub fn new(optimizer: &str) -> Self {
        let header = Header { optimizer: optimizer.into(), tensors: Vec::new(), values: BTreeMap::new() };
        Self { header, tensors: BTreeMap::new() }
    }

    pub fn put(&mut self, name: &str, value: &impl Serialize) -> Result<()> {
        self.header.values.insert(name.into(), serde_json::to_value(value).map_err(unusable)?);
        Ok(())
    }

    pub fn get<T: DeserializeOwned>(&self, name: &str) -> Result<T> {
        let value = self.header.values.get(name).ok_or_else(|| unusable(format!("`{name}` is missing")))?;
        T::deserialize(value).map_err(|error| unusable(format!("`{name}` is damaged: {error}")))
    }

    pub fn put_tensor<const D: usize>(&mut self, name: &str, tensor: Option<&Tensor<D>>) -> Result<()> {
        if let Some(tensor) = tensor {
            let data = tensor.try_to_data().map_err(|error| Error::Device(error.to_string()))?;
            self.header.tensors.push(name.into());
            self.tensors.insert(name.into(), data);
        }
        Ok(())
    }

    /// A tensor, in the number type and on the device of `space`.
    pub fn tensor<const D: usize>(&self, name: &str, space: &Space) -> Result<Tensor<D>> {
        let data = self.tensors.get(name).filter(|data| data.rank() == D);
        let data = data.ok_or_else(|| unusable(format!("`{name}` is missing")))?;
        let data = data.clone().try_cast(space.dtype()).map_err(unusable)?;
        Ok(Tensor::from_data(data, (space.device(), space.dtype())))
    }

    /// A vector of `space`, if one was stored.
    pub fn vector(&self, name: &str, space: &Space) -> Result<Option<Tensor<1>>> {
        let vector = self.tensors.contains_key(name).then(|| self.tensor(name, space)).transpose()?;
        vector.iter().try_for_each(|vector| space.check(name, vector).map_err(unusable))?;
        Ok(vector)
    }

    pub fn into_writer(self) -> Result<Writer> {
        let header = serde_json::to_string(&self.header).map_err(unusable)?;
        let tensors = self.tensors.into_iter().map(|(name, data)| {
            let (bytes, shape, dtype) = data.into_parts();
            burn_pack::Tensor::new(name, dtype, shape, None, bytes)
        });
        Ok(Writer::new(tensors.collect())
            .with_metadata(FORMAT_KEY, &FORMAT.to_string())
            .with_metadata(HEADER_KEY, &header))
    }

    pub fn into_bytes(self) -> Result<Bytes> {
        self.into_writer()?.into_bytes().map_err(unusable)
    }

    /// Reads a record that `optimizer` wrote.
    pub fn read(reader: Reader, optimizer: &str) -> Result<Self> {
        let foreign = || unusable(format!("it was not written by {optimizer}"));
        let format = reader.metadata().get(FORMAT_KEY).and_then(|format| format.parse().ok());
        check_format(format.ok_or_else(foreign)?, FORMAT)?;
        let header = reader.metadata().get(HEADER_KEY).ok_or_else(foreign)?;
        let header: Header = serde_json::from_str(header).map_err(unusable)?;
        if header.optimizer != optimizer {
            return Err(unusable(format!("it was written by {}, not by {optimizer}", header.optimizer)));
        }
        let tensors = read_tensors(reader)?;
        match header.tensors.iter().find(|name| !tensors.contains_key(*name)) {
            Some(name) => Err(unusable(format!("`{name}` is missing"))),
            None => Ok(Self { header, tensors }),
        }
    }
}
