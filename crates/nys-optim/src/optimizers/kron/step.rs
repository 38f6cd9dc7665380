//! Running the rule on one of the machines. Either first sets a gradient that is not finite to zero.

use burn::tensor::Tensor;
use nys_core::internal::products::long_sum;

use super::constants::HUGE;
use super::machine::host::{self, Matrix, Scratch};
use super::machine::tensors::Tensors;
use super::machine::{Lane, Machine, Source, Sum};
use super::plan::Plan;
use super::rule;
use super::state::NysKronState;
use super::stored::Stored;

/// A step on f32 stacks of a CPU backend. It also returns whether the gradient was ignored.
pub(super) fn on_host(
    plan: &Plan,
    weights: Tensor<3>,
    grad: Tensor<3>,
    state: NysKronState,
    scratch: &Scratch,
) -> (Tensor<3>, NysKronState, bool) {
    let (matrices, device) = (weights.dims()[0], weights.device());
    let mut weights = Matrix::take(weights);
    let mut stored = state.stored.map(|_, tensor| Matrix::take(tensor));
    stored.stages = stored.stages.or(state.host_stages);
    let step = HostStep { plan, weights: &mut weights, grad: Matrix::take(grad), stored: &mut stored };
    let is_ignored = host::run(step, matrices, scratch);
    let host_stages = stored.stages.take();
    let stored = stored.map(|_, matrix| matrix.restore(&device));
    (weights.restore(&device), NysKronState { stored, host_stages, ..state }, is_ignored)
}

struct HostStep<'a> {
    plan: &'a Plan,
    weights: &'a mut Matrix,
    grad: Matrix,
    stored: &'a mut Stored<Matrix>,
}

impl host::Job for HostStep<'_> {
    type Output = bool;

    fn run(mut self, machine: &impl Machine<Matrix = Matrix>) -> bool {
        let mut energies = machine.sum(
            [Source::Of(&self.grad)],
            Sum::All,
            #[inline(always)]
            |[grad]| grad.square(),
        );
        let energy: f64 = energies.values().iter().copied().map(f64::from).sum();
        let is_ignored = energy.is_nan() || energy >= HUGE;
        if is_ignored {
            self.grad.values_mut().fill(0.0);
            energies.values_mut().fill(0.0);
        }
        rule::step(machine, self.plan, self.weights, [self.grad, energies], self.stored);
        is_ignored
    }
}

/// A step on any device. It reads nothing back, so it counts an ignored gradient in `state`.
pub(super) fn on_tensors(plan: &Plan, weights: &mut Tensor<3>, grad: Tensor<3>, state: &mut NysKronState) {
    let energies = long_sum(long_sum(grad.clone().square(), 2), 1);
    let energy = long_sum(energies.clone(), 0);
    // `is_nan` and `is_inf` test bits on a GPU, where fast math may take every number in a comparison as finite.
    let broken = energy.clone().is_finite().bool_not().bool_or(energy.greater_equal_scalar(HUGE));
    state.ignored.inplace(|ignored| ignored.clone().mask_where(broken.clone().reshape([1]), ignored + 1.0));
    let energies = energies.clone().mask_fill(broken.clone().expand(energies.dims()), 0.0);
    let grad = grad.mask_fill(broken.expand(weights.dims()), 0.0);
    rule::step(&&Tensors::like(&grad), plan, weights, [grad, energies], &mut state.stored);
}
