//! Where vectors live.

use burn::tensor::{DType, Device, Tensor, TensorData};

use crate::error::{Error, Result};
use crate::internal::checks::check_count;
use crate::internal::host::to_host;

/// The length, number type and device of the vectors that an operator acts on.
#[derive(Debug, Clone, PartialEq)]
pub struct Space {
    dim: usize,
    dtype: DType,
    device: Device,
}

impl Space {
    /// Vectors of `dim` entries (the paper's `d`). Fails if `dim` is 0, or `dtype` is a half type.
    pub fn new(dim: usize, dtype: DType, device: &Device) -> Result<Self> {
        check_count("dim", dim)?;
        if !matches!(dtype, DType::F32 | DType::F64) {
            return Err(Error::Precision(format!(
                "curvature needs F32 or F64, not {dtype:?}: keep the parameters in F32, \
                 or use NysKron, which trains half-precision models"
            )));
        }
        Ok(Self { dim, dtype, device: device.clone().inner() })
    }

    /// The space of the vectors along the last axis of `tensor`.
    pub fn of<const D: usize>(tensor: &Tensor<D>) -> Result<Self> {
        Self::new(tensor.dims()[D - 1], tensor.dtype(), &tensor.device())
    }

    /// Entries in a vector.
    pub fn dim(&self) -> usize {
        self.dim
    }

    /// `F32` or `F64`.
    pub fn dtype(&self) -> DType {
        self.dtype
    }

    /// The device, without autodiff.
    pub fn device(&self) -> &Device {
        &self.device
    }

    /// The machine epsilon of the number type.
    pub fn epsilon(&self) -> f64 {
        match self.dtype {
            DType::F64 => f64::EPSILON,
            _ => f64::from(f32::EPSILON),
        }
    }

    /// The zero vector.
    pub fn zeros(&self) -> Tensor<1> {
        Tensor::zeros([self.dim], (&self.device, self.dtype))
    }

    /// Row-major `values` as a tensor of this number type on this device. They are rounded on the
    /// host, so an f32 space never sees an f64 tensor.
    ///
    /// # Panics
    /// If `values` does not fill `shape`.
    pub fn tensor<const D: usize>(&self, values: Vec<f64>, shape: [usize; D]) -> Tensor<D> {
        let data = match self.dtype {
            DType::F64 => TensorData::new(values, shape),
            _ => TensorData::new(values.iter().map(|&x| x as f32).collect::<Vec<_>>(), shape),
        };
        Tensor::from_data(data, (&self.device, self.dtype))
    }

    /// Succeeds if the last axis of `tensor` holds vectors of this space; `what` names it.
    pub fn check<const D: usize>(&self, what: &str, tensor: &Tensor<D>) -> Result<()> {
        let found = (tensor.dims()[D - 1], tensor.dtype(), tensor.device().inner());
        if found == (self.dim, self.dtype, self.device.clone()) {
            return Ok(());
        }
        Err(Error::Mismatch(format!(
            "the {what} has {} entries of {:?} on {:?}, but {} of {:?} on {:?} are expected",
            found.0, found.1, found.2, self.dim, self.dtype, self.device
        )))
    }

    /// Runs a few operations with known results. Some drivers report f64 and then compute it
    /// wrongly; an f32 space is taken on trust.
    pub fn verify(&self) -> Result<()> {
        if self.dtype != DType::F64 {
            return Ok(());
        }
        let inputs = [0.3, -1.7, 2.5, 1e-9];
        let works = self.device.supports_dtype(DType::F64) && {
            let x = self.tensor(inputs.to_vec(), [4]);
            to_host((x.clone().exp() + 1.0).log() + x.tanh()).is_ok_and(|found| {
                let expected = inputs.map(|x| (x.exp() + 1.0).ln() + x.tanh());
                found.iter().zip(expected).all(|(a, b)| (a - b).abs() < 1e-12)
            })
        };
        if works {
            return Ok(());
        }
        Err(Error::Precision(format!("f64 does not work on {:?}: use f32, or a CPU backend", self.device)))
    }
}
