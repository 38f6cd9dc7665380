//! From a tensor to memory that the CPU can read.

use std::cell::Cell;

use burn::tensor::{DType, Device, Element, Tensor, TensorData, Transaction};

use crate::error::{Error, Result};

thread_local!(static READS: Cell<usize> = const { Cell::new(0) });

/// How often this thread has read a tensor back. On a GPU each read is a wait, so tests count them.
pub fn reads() -> usize {
    READS.get()
}

/// Whether `device` keeps its tensors in ordinary memory.
///
/// Burn has no way to ask this, short of enabling each backend. A wrong "no" costs only speed.
pub fn is_cpu(device: &Device) -> bool {
    let name = format!("{device:?}");
    name.contains("Flex") || name.contains("NdArray")
}

/// Reads a tensor back, row-major, widening it on the host.
pub fn to_host<const D: usize>(tensor: Tensor<D>) -> Result<Vec<f64>> {
    into_values(tensor)
}

/// [`to_host`] for each of `tensors`, which are on one device, in one wait.
pub fn all_to_host<const D: usize>(tensors: impl Iterator<Item = Tensor<D>>) -> Result<Vec<Vec<f64>>> {
    READS.set(READS.get().wrapping_add(1));
    let transaction = tensors.fold(Transaction::default(), Transaction::register);
    let all = transaction.try_execute().map_err(|error| Error::Device(error.to_string()))?;
    all.into_iter()
        .map(|data| data.try_into_vec_as().map_err(|error| Error::Device(error.to_string())))
        .collect()
}

/// A tensor's values, row-major. A CPU backend hands over its own buffer, if that holds `E`.
pub fn into_values<E: Element, const D: usize>(tensor: Tensor<D>) -> Result<Vec<E>> {
    READS.set(READS.get().wrapping_add(1));
    tensor.try_into_vec_as().map_err(|error| Error::Device(error.to_string()))
}

/// The buffer of an f32 tensor of a CPU backend, taken out to be changed in place.
///
/// Nothing is copied, unless the tensor shares its buffer with another, or is not laid out by rows.
#[derive(Debug, Clone)]
pub struct Buffer(TensorData);

impl Buffer {
    /// # Panics
    /// If `tensor` is not f32, or its device cannot be read. A CPU backend always can.
    pub fn take<const D: usize>(tensor: Tensor<D>) -> Self {
        let mut data = tensor.into_data();
        if data.as_mut_slice::<f32>().is_err() {
            // The bytes are a file's, or are not aligned.
            assert_eq!(data.dtype(), DType::F32);
            let (numbers, _) = data.as_bytes().as_chunks();
            let values: Vec<f32> = numbers.iter().copied().map(f32::from_ne_bytes).collect();
            data = TensorData::new(values, data.shape().clone());
        }
        Self(data)
    }

    /// The values, row-major.
    pub fn read(&self) -> &[f32] {
        self.0.as_slice().expect("`take` made sure that this works")
    }

    /// The values, to be changed.
    pub fn values(&mut self) -> &mut [f32] {
        self.0.as_mut_slice().expect("`take` made sure that this works")
    }

    /// The tensor again, on the same buffer.
    pub fn restore<const D: usize>(self, device: &Device) -> Tensor<D> {
        Tensor::from_data(self.0, (device, DType::F32))
    }
}
