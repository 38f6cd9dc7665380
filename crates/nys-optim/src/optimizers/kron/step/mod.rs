//! Running the rule on one of the machines. Each first sets a gradient that is not finite to zero, and scales a
//! huge one down.

#[cfg(any(feature = "wgpu", feature = "cuda", feature = "rocm"))]
mod cube;
mod host;
mod tensors;

use burn::tensor::{DType, Tensor};

use super::plan::Plan;
use super::state::NysKronState;
use super::stored::Field;
pub(super) use host::on_host;

/// The name that the weights are rounded under. A stored matrix has its field's.
const WEIGHTS: &str = "weights";

/// What a step works on.
pub(super) struct Operands<const D: usize> {
    pub weights: Tensor<D>,
    pub grad: Tensor<D>,
    pub state: NysKronState,
}

/// A step on any device: by kernels if they serve it, and otherwise by tensor operations. It reads nothing back,
/// so it counts an ignored gradient in the state.
pub(super) fn on_device<const D: usize>(plan: &Plan, operands: Operands<D>) -> (Tensor<D>, NysKronState) {
    #[cfg(any(feature = "wgpu", feature = "cuda", feature = "rocm"))]
    if let Some(recorded) = cube::record(plan, &operands) {
        return recorded.run(operands);
    }
    tensors::step(plan, operands)
}

/// The precision that a `field` is kept in, after a step in `working`.
fn kept_dtype(plan: &Plan, field: Field, working: DType) -> DType {
    if plan.has_coarse_state && field.is_whole() { DType::BF16 } else { working }
}
