//! What the other nys crates share with this one. It is no part of the API, and any release may change
//! it: those crates pin this one's exact version.

use burn::tensor::{DType, Tensor};

use crate::{Error, Result};

/// The longest inner product to give a device. Mesa's software Vulkan silently ends a loop after 65,535
/// turns, and takes one entry a turn, or four if they are contiguous and fill whole groups.
pub const LONGEST_PRODUCT: usize = 60 << 10;

/// `left right`, with the inner axis cut to at most [`LONGEST_PRODUCT`].
pub fn long_matmul(left: Tensor<2>, right: Tensor<2>) -> Tensor<2> {
    let length = left.dims()[1];
    if length <= LONGEST_PRODUCT {
        return left.matmul(right);
    }
    let part = |start: usize| {
        let width = LONGEST_PRODUCT.min(length - start);
        left.clone().narrow(1, start, width).matmul(right.clone().narrow(0, start, width))
    };
    (LONGEST_PRODUCT..length).step_by(LONGEST_PRODUCT).fold(part(0), |sum, start| sum + part(start))
}

/// Reads a tensor back, row-major, widening it on the host.
pub fn to_host<const D: usize>(tensor: Tensor<D>) -> Result<Vec<f64>> {
    tensor.try_into_vec_as::<f64>().map_err(|error| Error::Device(error.to_string()))
}

/// The inner product of two vectors of one space, read back from the device.
pub fn dot(a: &Tensor<1>, b: &Tensor<1>) -> Result<f64> {
    let product = match a.dtype() {
        // CPU backends vectorise an f64 matrix product, but not an f64 sum.
        DType::F64 => a.clone().reshape([1, -1]).matmul(b.clone().reshape([-1, 1])).reshape([1]),
        _ => a.clone().dot(b.clone()),
    };
    Ok(to_host(product)?[0])
}

/// Succeeds if `value` is finite and `in_range`; otherwise an [`Error::InvalidSetting`].
pub fn check_setting(field: &'static str, value: f64, in_range: bool, expected: &'static str) -> Result<()> {
    if in_range && value.is_finite() { Ok(()) } else { Err(Error::InvalidSetting { field, value, expected }) }
}

/// Refuses a count of zero.
pub fn check_count(field: &'static str, count: impl Into<Option<usize>>) -> Result<()> {
    check_setting(field, 0.0, count.into() != Some(0), "at least 1")
}

/// Refuses a value that is given, and is not a positive number.
pub fn check_positive(field: &'static str, value: impl Into<Option<f64>>) -> Result<()> {
    value.into().map_or(Ok(()), |value| check_setting(field, value, value > 0.0, "positive"))
}

/// Refuses a value that is not zero or a positive number.
pub fn check_size(field: &'static str, value: f64) -> Result<()> {
    check_setting(field, value, value >= 0.0, "zero or positive")
}

/// Refuses a value outside `0..1`.
pub fn check_decay(field: &'static str, value: f64) -> Result<()> {
    check_setting(field, value, (0.0..1.0).contains(&value), "at least 0 and below 1")
}

/// Makes a struct a Burn `Config` with these `with_` methods. Burn's derive would require every
/// field in a file, so that adding one would break stored configs.
#[doc(hidden)]
#[macro_export]
macro_rules! config {
    ($config:ty { $($(#[$doc:meta])* $method:ident($value:ident: $kind:ty) => $($field:ident).+;)* }) => {
        impl burn::config::Config for $config {}

        impl std::fmt::Display for $config {
            fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
                f.write_str(&burn::config::config_to_json(self))
            }
        }

        impl $config {
            /// The defaults.
            pub fn new() -> Self {
                Self::default()
            }

            $(
                $(#[$doc])*
                #[must_use]
                pub fn $method(mut self, $value: $kind) -> Self {
                    self.$($field).+ = $value.into();
                    self
                }
            )*
        }
    };
}
