//! A step in the buffers of a CPU backend.

use burn::tensor::{DType, Tensor};

use super::{Operands, WEIGHTS, kept_dtype};
use crate::optimizers::kron::constants::HUGE;
use crate::optimizers::kron::ignored::Fault;
use crate::optimizers::kron::machine::Machine;
use crate::optimizers::kron::machine::host::{self, Matrix, Scratch};
use crate::optimizers::kron::plan::Plan;
use crate::optimizers::kron::rule::{self, Gradient};
use crate::optimizers::kron::shape::Stack;
use crate::optimizers::kron::state::{NysKronState, Parked};
use crate::optimizers::kron::stored::Stored;

/// A step in f32. It also returns why the gradient was ignored, if it was.
pub(in crate::optimizers::kron) fn on_host<const D: usize>(
    plan: &Plan,
    Operands { weights, grad, state }: Operands<D>,
    scratch: &Scratch,
) -> (Tensor<D>, NysKronState, Option<Fault>) {
    let (shape, dtype, device) = (weights.dims(), weights.dtype(), weights.device());
    let stack = Stack::of(&shape);
    // Each matrix is rounded once a step. Cautious decay and a remainder change the weights beforehand, and AMSGrad
    // reads its sums again. So those stay in f32 until the step ends.
    let weights_change_once = plan.cautious_decay.is_none() && state.stored.extras.remainder.is_none();
    let weights_key = || weights_change_once.then(|| plan.rounding_key(WEIGHTS));
    let mut weights = Matrix::take(weights.reshape(stack.dims()), weights_key);
    let grad = Matrix::take(grad.reshape(stack.dims()), || None);
    let mut stored = state.stored.map(|field, tensor| {
        let is_final = plan.peaks_kept.is_none() && tensor.dtype() == kept_dtype(plan, field, DType::F32);
        Matrix::take(tensor, || is_final.then(|| plan.rounding_key(field.name)))
    });
    if let Some(Parked::Host(stages)) = state.parked {
        stored.stages = Some(stages);
    }

    let step = HostStep { plan, weights: &mut weights, grad, stored: &mut stored };
    let fault = host::run(step, stack.matrices, scratch);

    let parked = stored.stages.take().map(Parked::Host);
    let weights = weights.restore_as(dtype, || plan.rounding_key(WEIGHTS), &device).reshape(shape);
    let stored = stored.map(|field, matrix| {
        matrix.restore_as(kept_dtype(plan, field, DType::F32), || plan.rounding_key(field.name), &device)
    });
    (weights, NysKronState { stored, parked, ..state }, fault)
}

struct HostStep<'a> {
    plan: &'a Plan,
    weights: &'a mut Matrix,
    grad: Matrix,
    stored: &'a mut Stored<Matrix>,
}

impl host::Job for HostStep<'_> {
    type Output = Option<Fault>;

    fn run(self, machine: &impl Machine<Matrix = Matrix>) -> Option<Fault> {
        let mut gradient = rule::measure(machine, self.plan, self.grad);
        let fault = screen(&mut gradient);
        rule::step(machine, self.plan, self.weights, gradient, self.stored);
        fault
    }
}

/// Scales a huge `gradient` down. One whose squared norm is not finite becomes zero, and this returns why.
fn screen(gradient: &mut Gradient<Matrix>) -> Option<Fault> {
    let Gradient { entries, energy, energy_by_short } = gradient;
    let total: f32 = energy.values().iter().sum();
    let energies = [energy].into_iter().chain(energy_by_short);
    if !total.is_finite() {
        let are_finite = entries.values().iter().all(|entry| entry.is_finite());
        energies.chain([entries]).for_each(|matrix| matrix.values_mut().fill(0.0));
        return Some(if are_finite { Fault::Overflow } else { Fault::NotFinite });
    }
    let share = HUGE as f32 / total;
    if share < 1.0 {
        entries.values_mut().iter_mut().for_each(|entry| *entry *= share.sqrt());
        energies.flat_map(Matrix::values_mut).for_each(|energy| *energy *= share);
    }
    None
}
