//! A step by tensor operations.

use burn::tensor::{DType, Tensor};
use nys_core::internal::products::long_sum;

use super::{Operands, WEIGHTS, kept_dtype};
use crate::optimizers::kron::constants::HUGE;
use crate::optimizers::kron::machine::tensors::Tensors;
use crate::optimizers::kron::plan::Plan;
use crate::optimizers::kron::rounding::{round_tensor, widen, working_dtype};
use crate::optimizers::kron::rule::{self, Gradient};
use crate::optimizers::kron::shape::Stack;
use crate::optimizers::kron::state::NysKronState;

pub(super) fn step<const D: usize>(plan: &Plan, operands: Operands<D>) -> (Tensor<D>, NysKronState) {
    let Operands { weights, grad, mut state } = operands;
    let (shape, dtype) = (weights.dims(), weights.dtype());
    let (dims, working) = (Stack::of(&shape).dims(), working_dtype(dtype));
    let mut weights = weights.cast(working).reshape(dims);
    let grad = grad.cast(working).reshape(dims);
    state.settle();
    let mut stored = state.stored.map(|_, tensor| widen(tensor, working));

    let machine = &Tensors::like(&grad);
    let gradient = screened(rule::measure(&machine, plan, grad), &mut state.ignored);
    rule::step(&machine, plan, &mut weights, gradient, &mut stored);

    let keeps_working = !plan.has_coarse_state || !weights.device().supports_dtype(DType::BF16);
    if !keeps_working {
        stored = stored.map(|field, tensor| {
            round_tensor(tensor, kept_dtype(plan, field, working), plan.rounding_key(field.name))
        });
    }
    let weights = round_tensor(weights, dtype, plan.rounding_key(WEIGHTS)).reshape(shape);
    (weights, NysKronState { stored, ..state })
}

/// `gradient`, scaled down if it is huge. One whose squared norm is not finite is zero, and is counted in `ignored`.
fn screened(gradient: Gradient<Tensor<3>>, ignored: &mut Tensor<1>) -> Gradient<Tensor<3>> {
    let total = long_sum(gradient.energy.clone(), 0);
    // `is_nan` and `is_inf` test bits on a GPU, where fast math may take every number in a comparison as finite.
    let broken = total.clone().is_finite().bool_not();
    ignored.inplace(|ignored| ignored.clone().mask_where(broken.clone().reshape([1]), ignored + 1.0));
    let share = (total.mask_fill(broken.clone(), 0.0) * (1.0 / HUGE)).clamp_min(1.0).recip();
    let screen = |tensor: Tensor<3>, factor: Tensor<3>| {
        let dims = tensor.dims();
        tensor.mask_fill(broken.clone().expand(dims), 0.0) * factor
    };
    Gradient {
        entries: screen(gradient.entries, share.clone().sqrt()),
        energy: screen(gradient.energy, share.clone()),
        energy_by_short: gradient.energy_by_short.map(|energy| screen(energy, share)),
    }
}
