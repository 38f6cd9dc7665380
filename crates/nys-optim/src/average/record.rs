//! Storing a [`WeightAverage`]: a burnpack file with a tensor for each path.

use std::path::Path;

use burn::module::Module;
use burn::tensor::{Tensor, TensorData};
use burn_pack::{Reader, Scalar, Writer};
use nys_core::Result;

use super::weights::{Mean, WeightAverage};
use crate::burnpack::{check_format, read_tensors, save, unusable};

/// The format that this release writes. It reads this one and every earlier one.
const FORMAT: u32 = 1;
const FORMAT_KEY: &str = "nys_weight_average_format";
const STEPS_KEY: &str = "steps";
const COUNT_KEY: &str = "tensors";

impl WeightAverage {
    /// Writes the average and its count of steps, but not its settings. An old file is replaced only by a whole new one.
    pub fn save(&self, path: impl AsRef<Path>) -> Result<()> {
        let tensor = |(path, mean): (&String, &Mean)| {
            let (bytes, _, dtype) = mean.values.to_data().into_parts();
            burn_pack::Tensor::new(path.clone(), dtype, mean.shape.clone(), None, bytes)
        };
        let writer = Writer::new(self.means.iter().map(tensor).collect())
            .with_scalar(FORMAT_KEY, Scalar::UInt(FORMAT.into()))
            .with_scalar(STEPS_KEY, Scalar::UInt(self.steps))
            .with_scalar(COUNT_KEY, Scalar::from(self.means.len()));
        save(writer, path.as_ref())
    }

    /// This average's settings, with what [`save`](Self::save) wrote for `model`. It fails on a file that is damaged,
    /// foreign, newer or for another model.
    pub fn load(mut self, path: impl AsRef<Path>, model: &impl Module) -> Result<Self> {
        let reader = Reader::from_file(path).map_err(unusable)?;
        let count = |key: &str| {
            let found = reader.scalars().get(key).and_then(|&count| u64::try_from(count).ok());
            found.ok_or_else(|| unusable("it was not written by a `WeightAverage`"))
        };
        check_format(count(FORMAT_KEY)?, FORMAT)?;
        let (steps, expected) = (count(STEPS_KEY)?, count(COUNT_KEY)?);
        let device = model.devices().into_iter().next().unwrap_or_default().inner();
        let mean = |(path, data): (String, TensorData)| {
            let is_usable = data.dtype().is_float() && device.supports_dtype(data.dtype());
            if !is_usable || !data.iter::<f64>().all(f64::is_finite) {
                return Err(unusable(format!(
                    "`{path}` is not finite, or has a precision that the device lacks"
                )));
            }
            let (bytes, shape, dtype) = data.into_parts();
            let values = Tensor::from_data(
                TensorData::from_bytes(bytes, [shape.num_elements()], dtype),
                (&device, dtype),
            );
            Ok((path, Mean { values, shape: shape.to_vec() }))
        };
        (self.steps, self.means) =
            (steps, read_tensors(reader)?.into_iter().map(mean).collect::<Result<_>>()?);
        if self.means.len() as u64 != expected {
            return Err(unusable("a tensor is missing"));
        }
        self.averaged(model)?;
        Ok(self)
    }
}
