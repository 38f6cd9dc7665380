//! Making a device's tensors fit to be a kernel's arguments.

use burn::tensor::{DType, Shape};
use burn_cubecl::cubecl::prelude::TensorArg;
use burn_cubecl::ops::numeric::empty_device_contiguous_dtype;
use burn_cubecl::tensor::CubeTensor;
use nys_core::internal::traffic::ENTRIES;

/// Makes `tensor` safe to write. It is copied if it has a clone, or if its entries share memory.
pub(super) fn own(tensor: &mut CubeTensor) {
    if !(tensor.can_mut() && tensor.is_nonoverlapping()) {
        ENTRIES.add(2 * tensor.meta.num_elements());
        *tensor = tensor.copy();
    }
}

/// A tensor of the parameter's size, as the argument of a kernel that reads and writes it `passes` times in all.
pub(super) fn passing(passes: usize, tensor: &CubeTensor) -> TensorArg {
    ENTRIES.add(passes * tensor.meta.num_elements());
    small(tensor)
}

/// Any other tensor, as an argument.
pub(super) fn small(tensor: &CubeTensor) -> TensorArg {
    tensor.clone().into_tensor_arg()
}

/// A new tensor on the device of `neighbour`, with no values yet.
pub(super) fn empty(neighbour: &CubeTensor, shape: Shape) -> CubeTensor {
    empty_device_contiguous_dtype(neighbour.client.clone(), neighbour.device.clone(), shape, DType::F32)
}

/// The numbers of `board` from the aligned index `start`, as a tensor of `shape` in the same memory.
pub(super) fn part_of(board: &CubeTensor, start: usize, shape: Shape) -> CubeTensor {
    let bytes = |numbers: usize| (numbers * size_of::<f32>()) as u64;
    let handle = board.handle.clone().offset_start(bytes(start));
    let after = handle.size_in_used() - bytes(shape.num_elements());
    CubeTensor::new_contiguous(
        board.client.clone(),
        board.device.clone(),
        shape,
        handle.offset_end(after),
        DType::F32,
    )
}
