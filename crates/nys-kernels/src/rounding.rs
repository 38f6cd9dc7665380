//! Rounding to half precision at random, so that the result is right on average.
//!
//! To the nearest number, an update under half a unit in the last place would be lost. Here a number goes up
//! in size with the chance that its place between its two neighbours gives. The random bits follow from a key
//! and the entry's index alone, so every machine draws the same ones, and a resumed run does too.

use burn::tensor::{DType, Int, Tensor, TensorData, bf16, f16};

/// The multipliers of `lowbias32`, a hash from Chris Wellons's hash prospector.
pub(crate) const MIXERS: [u32; 2] = [0x7feb_352d, 0x846c_a68b];
/// The bits of an f32 but its sign, and those of infinity.
pub(crate) const MAGNITUDE: u32 = 0x7fff_ffff;
pub(crate) const INFINITY: u32 = 0x7f80_0000;

/// A format of 16 bits, as seen from f32.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub(crate) struct Half {
    /// How many more bits an f32's fraction has.
    pub dropped: u32,
    /// How much higher the bias of an f32's exponent is.
    pub rebias: u32,
    /// The bits of its infinity.
    pub infinity: u32,
}

impl Half {
    pub fn of(dtype: DType) -> Option<Self> {
        match dtype {
            DType::F16 => Some(Self { dropped: 13, rebias: 112, infinity: 0x7c00 }),
            DType::BF16 => Some(Self { dropped: 16, rebias: 0, infinity: 0x7f80 }),
            _ => None,
        }
    }

    /// The f32 bits of its smallest normal number.
    pub fn least_normal(self) -> u32 {
        (self.rebias + 1) << 23
    }

    /// A smaller number, times this, is its own bits followed by the dropped ones. bf16 has no use for it, as its
    /// small numbers are laid out as those of f32.
    pub fn small_scale(self) -> f32 {
        if self.rebias == 0 { 0.0 } else { 2f32.powi(149 - self.rebias as i32) }
    }

    /// The bits of `value`, rounded by `noise`. A finite number stays finite.
    #[inline(always)]
    fn round(self, value: f32, noise: u32, small_scale: f32) -> u16 {
        let magnitude = value.to_bits() & MAGNITUDE;
        let is_small = self.rebias > 0 && magnitude < self.least_normal();
        let wide =
            if is_small { (value.abs() * small_scale) as u32 } else { magnitude - (self.rebias << 23) };
        let rounded = ((wide + (noise >> (32 - self.dropped))) >> self.dropped).min(self.infinity - 1);
        let not_finite = if magnitude == INFINITY { self.infinity } else { 0x7fff };
        let bits = if magnitude >= INFINITY { not_finite } else { rounded };
        (bits | (value.to_bits() >> 31) << 15) as u16
    }
}

/// Whether `dtype` is f16 or bf16.
pub fn is_half(dtype: DType) -> bool {
    Half::of(dtype).is_some()
}

/// The precision that a step calculates in, for weights of `dtype`.
pub fn working_dtype(dtype: DType) -> DType {
    if dtype == DType::F64 { DType::F64 } else { DType::F32 }
}

/// The random bits of the entry at `index`.
#[inline(always)]
fn noise(index: u32, key: u32) -> u32 {
    let bits = index ^ key;
    let bits = (bits ^ (bits >> 16)).wrapping_mul(MIXERS[0]);
    (bits ^ (bits >> 15)).wrapping_mul(MIXERS[1])
}

/// Fills `bits` with `values` in the half precision `dtype`. They are a stack's entries from `first` on.
#[inline(always)]
pub(crate) fn round_into(bits: &mut [u16], values: &[f32], dtype: DType, first: usize, key: u32) {
    let half = Half::of(dtype).expect("the callers name a half precision");
    let small_scale = half.small_scale();
    for (index, (bits, &value)) in bits.iter_mut().zip(values).enumerate() {
        *bits = half.round(value, noise((first + index) as u32, key), small_scale);
    }
}

/// `values` in the half precision `dtype`.
pub(crate) fn round_values(values: &[f32], shape: [usize; 3], dtype: DType, key: u32) -> TensorData {
    let mut bits = vec![0; values.len()];
    round_into(&mut bits, values, dtype, 0, key);
    if dtype == DType::F16 {
        TensorData::new(bits.into_iter().map(f16::from_bits).collect(), shape)
    } else {
        TensorData::new(bits.into_iter().map(bf16::from_bits).collect(), shape)
    }
}

/// An f32 `tensor` in `dtype`, by tensor operations. To half precision it is rounded as by [`round_values`].
///
/// Tensors do not show their bits. So this counts units in the last place, which are powers of two and divide
/// exactly. The result is a number of `dtype` before the cast, so it does not matter how a driver casts.
pub(crate) fn round_tensor(tensor: Tensor<3>, dtype: DType, key: u32) -> Tensor<3> {
    let Some(half) = Half::of(dtype) else { return tensor.cast(dtype) };
    let (dims, device) = (tensor.dims(), tensor.device());
    let values: Tensor<1> = tensor.flatten(0, 2);

    // A GPU takes smaller units as zero.
    let fraction_bits = 23 - half.dropped as i32;
    let lowest = (half.rebias as i32 - 126).max(fraction_bits - 126);
    let highest = 127 - half.rebias as i32;
    let powers: Vec<f32> = (lowest..=highest).map(|exponent| 2f32.powi(exponent)).collect();
    let (count, unit_share) = (powers.len(), 2f64.powi(-fraction_bits));
    let powers = Tensor::<1>::from_data(TensorData::new(powers, [count]), (&device, DType::F32));
    let largest = 2f64.powi(highest) * (2.0 - unit_share);
    let size = values.clone().abs().clamp_max(largest);

    // The logarithm finds the nearest power of two, and a comparison the one below.
    let exponent = (size.clone().clamp_min(2f64.powi(lowest)).log() * std::f64::consts::LOG2_E).round();
    let nearest = powers.select(0, (exponent - lowest).int().clamp(0, count as i64 - 1));
    let below = nearest.clone().mask_where(size.clone().lower(nearest.clone()), nearest * 0.5);
    let unit = below.clamp_min(2f64.powi(lowest)) * unit_share;

    let shifted = |bits: Tensor<1, Int>, places: u32| {
        bits.bitwise_right_shift_scalar(places as i32).bitwise_and_scalar((u32::MAX >> places) as i32)
    };
    let mixed = |bits: Tensor<1, Int>, places, mixer: u32| {
        bits.clone().bitwise_xor(shifted(bits, places)) * mixer as i32
    };
    let indices = Tensor::<1, Int>::arange(0..values.dims()[0] as i64, (&device, DType::I32));
    let noise = mixed(mixed(indices.bitwise_xor_scalar(key as i32), 16, MIXERS[0]), 15, MIXERS[1]);
    let chance = shifted(noise, 32 - half.dropped).cast(burn::tensor::FloatDType::F32)
        * 2f64.powi(-(half.dropped as i32));

    let units = (size / unit.clone() + chance).floor();
    let rounded = (units * unit).clamp_max(largest) * values.clone().sign();
    values.clone().mask_where(values.is_finite(), rounded).cast(dtype).reshape(dims)
}

/// `tensor` in `dtype`. A device can hold bf16 that it cannot calculate with, and then the host converts it.
pub fn widen<const D: usize>(tensor: Tensor<D>, dtype: DType) -> Tensor<D> {
    let device = tensor.device();
    if tensor.dtype() != DType::BF16 || device.supports_dtype(DType::BF16) {
        return tensor.cast(dtype);
    }
    Tensor::from_data(tensor.into_data().convert_dtype(dtype), (&device, dtype))
}
