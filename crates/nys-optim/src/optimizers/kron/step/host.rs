//! A step in the buffers of a CPU backend.

use burn::tensor::{DType, Tensor};

use super::{Operands, WEIGHTS, kept_dtype};
use crate::optimizers::kron::constants::HUGE;
use crate::optimizers::kron::machine::Machine;
use crate::optimizers::kron::machine::host::{self, Matrix, Scratch};
use crate::optimizers::kron::plan::Plan;
use crate::optimizers::kron::rule::{self, Gradient};
use crate::optimizers::kron::shape::Stack;
use crate::optimizers::kron::state::{NysKronState, Parked};
use crate::optimizers::kron::stored::Stored;

/// A step in f32. It also returns whether the gradient was ignored.
pub(in crate::optimizers::kron) fn on_host<const D: usize>(
    plan: &Plan,
    Operands { weights, grad, state }: Operands<D>,
    scratch: &Scratch,
) -> (Tensor<D>, NysKronState, bool) {
    let (shape, dtype, device) = (weights.dims(), weights.dtype(), weights.device());
    let stack = Stack::of(&shape);
    let mut weights = Matrix::take(weights.reshape(stack.dims()));
    let grad = Matrix::take(grad.reshape(stack.dims()));
    let mut stored = state.stored.map(|_, tensor| Matrix::take(tensor));
    if let Some(Parked::Host(stages)) = state.parked {
        stored.stages = Some(stages);
    }

    let step = HostStep { plan, weights: &mut weights, grad, stored: &mut stored };
    let is_ignored = host::run(step, stack.matrices, scratch);

    let parked = stored.stages.take().map(Parked::Host);
    let weights = weights.restore_as(dtype, || plan.rounding_key(WEIGHTS), &device).reshape(shape);
    let stored = stored.map(|field, matrix| {
        matrix.restore_as(kept_dtype(plan, field, DType::F32), || plan.rounding_key(field.name), &device)
    });
    (weights, NysKronState { stored, parked, ..state }, is_ignored)
}

struct HostStep<'a> {
    plan: &'a Plan,
    weights: &'a mut Matrix,
    grad: Matrix,
    stored: &'a mut Stored<Matrix>,
}

impl host::Job for HostStep<'_> {
    type Output = bool;

    fn run(self, machine: &impl Machine<Matrix = Matrix>) -> bool {
        let mut gradient = rule::measure(machine, self.plan, self.grad);
        let energy: f64 = gradient.energy.values().iter().copied().map(f64::from).sum();
        let is_ignored = energy.is_nan() || energy >= HUGE;
        if is_ignored {
            let Gradient { entries, energy, energy_by_short } = &mut gradient;
            [entries, energy].into_iter().chain(energy_by_short).for_each(|it| it.values_mut().fill(0.0));
        }
        rule::step(machine, self.plan, self.weights, gradient, self.stored);
        is_ignored
    }
}
