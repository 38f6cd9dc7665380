//! Products and sums of long vectors that are right on every device.

use burn::tensor::{DType, Tensor};

use super::host::to_host;
use crate::error::Result;

/// The longest inner product to give a device. Mesa's software Vulkan silently ends a loop after 65,535
/// turns, and takes one entry a turn, or four if they are contiguous and fill whole groups.
pub const LONGEST_PRODUCT: usize = 60 << 10;

/// `left right`, for matrices or stacks of them, with the inner axis cut to at most [`LONGEST_PRODUCT`].
pub fn long_matmul<const D: usize>(left: Tensor<D>, right: Tensor<D>) -> Tensor<D> {
    let length = left.dims()[D - 1];
    if length <= LONGEST_PRODUCT {
        return left.matmul(right);
    }
    let part = |start: usize| {
        let width = LONGEST_PRODUCT.min(length - start);
        left.clone().narrow(D - 1, start, width).matmul(right.clone().narrow(D - 2, start, width))
    };
    (LONGEST_PRODUCT..length).step_by(LONGEST_PRODUCT).fold(part(0), |sum, start| sum + part(start))
}

/// The sums along `axis`, which is cut to at most [`LONGEST_PRODUCT`].
pub fn long_sum<const D: usize>(tensor: Tensor<D>, axis: usize) -> Tensor<D> {
    let length = tensor.dims()[axis];
    if length <= LONGEST_PRODUCT {
        return tensor.sum_dim(axis);
    }
    let part =
        |start: usize| tensor.clone().narrow(axis, start, LONGEST_PRODUCT.min(length - start)).sum_dim(axis);
    (LONGEST_PRODUCT..length).step_by(LONGEST_PRODUCT).fold(part(0), |sum, start| sum + part(start))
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
