//! A tensor's buffer in half precision. A sweep widens it a tile at a time, so that no copy in f32 is needed.

use std::sync::OnceLock;

use burn::tensor::{DType, TensorData, bf16, f16};
use pulp::bytemuck::{cast_slice, cast_slice_mut};

use crate::rounding::round_into;

const CHECKED: &str = "`Halves::new` made sure that this works";

#[derive(Debug)]
pub(super) struct Halves {
    pub data: TensorData,
    /// The key that a sweep rounds new entries by. Without one, the entries are widened before they change.
    key: Option<u32>,
    /// All entries in f32, once something has needed them so.
    wide: OnceLock<Vec<f32>>,
}

impl Halves {
    /// Gives `data` back if it cannot be changed in place, as a file's bytes cannot.
    pub fn new(mut data: TensorData, key: Option<u32>) -> Result<Self, TensorData> {
        if data.as_mut_slice::<bf16>().is_ok() || data.as_mut_slice::<f16>().is_ok() {
            Ok(Self { data, key, wide: OnceLock::new() })
        } else {
            Err(data)
        }
    }

    pub fn bits(&self) -> &[u16] {
        match self.data.dtype() {
            DType::F16 => cast_slice(self.data.as_slice::<f16>().expect(CHECKED)),
            _ => cast_slice(self.data.as_slice::<bf16>().expect(CHECKED)),
        }
    }

    pub fn is_changed_in_place(&self) -> bool {
        self.key.is_some()
    }

    /// So many entries from `first` on, to be changed in place.
    pub fn changed(&mut self, first: usize, length: usize) -> Changed<'_> {
        self.wide.take();
        let (dtype, key) = (self.data.dtype(), self.key.unwrap_or_default());
        let bits: &mut [u16] = match dtype {
            DType::F16 => cast_slice_mut(self.data.as_mut_slice::<f16>().expect(CHECKED)),
            _ => cast_slice_mut(self.data.as_mut_slice::<bf16>().expect(CHECKED)),
        };
        Changed::Half { bits: &mut bits[first..][..length], dtype, first, key }
    }

    pub fn wide(&self) -> &[f32] {
        self.wide.get_or_init(|| self.widened())
    }

    /// All entries in f32. It keeps no such copy.
    pub fn take_wide(&mut self) -> Vec<f32> {
        self.wide.take().unwrap_or_else(|| self.widened())
    }

    pub fn widened(&self) -> Vec<f32> {
        let mut values = vec![0.0; self.bits().len()];
        widen_into(&mut values, self.bits(), self.data.dtype());
        values
    }
}

/// Fills `values` with the numbers of `dtype` that have these `bits`.
#[inline(always)]
pub(super) fn widen_into(values: &mut [f32], bits: &[u16], dtype: DType) {
    let pairs = values.iter_mut().zip(bits);
    if dtype == DType::F16 {
        pairs.for_each(|(value, &bits)| *value = f16::from_bits(bits).to_f32());
    } else {
        pairs.for_each(|(value, &bits)| *value = f32::from_bits(u32::from(bits) << 16));
    }
}

/// Some rows that a sweep changes.
pub(super) enum Changed<'a> {
    Wide(&'a mut [f32]),
    /// `first` is their place in the whole stack, which the rounding of each depends on.
    Half {
        bits: &'a mut [u16],
        dtype: DType,
        first: usize,
        key: u32,
    },
}

impl<'a> Changed<'a> {
    pub fn is_half(&self) -> bool {
        matches!(self, Self::Half { .. })
    }

    /// Takes the first `length` entries off these.
    #[inline(always)]
    pub fn split_off(&mut self, length: usize) -> Changed<'a> {
        match self {
            Self::Wide(values) => Self::Wide(values.split_off_mut(..length).unwrap_or_default()),
            Self::Half { bits, dtype, first, key } => {
                let bits = bits.split_off_mut(..length).unwrap_or_default();
                *first += length;
                Self::Half { bits, dtype: *dtype, first: *first - length, key: *key }
            }
        }
    }

    /// The entries in f32. Half-precision ones are written to `tile`, from where [`store`](Self::store) takes them.
    #[inline(always)]
    pub fn load<'t>(&'t mut self, tile: &'t mut [f32]) -> &'t mut [f32] {
        match self {
            Self::Wide(values) => values,
            Self::Half { bits, dtype, .. } => {
                widen_into(tile, bits, *dtype);
                &mut tile[..bits.len()]
            }
        }
    }

    #[inline(always)]
    pub fn store(&mut self, tile: &[f32]) {
        if let Self::Half { bits, dtype, first, key } = self {
            round_into(bits, tile, *dtype, *first, *key);
        }
    }
}
