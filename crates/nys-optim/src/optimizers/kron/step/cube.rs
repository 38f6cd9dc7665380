//! A step by the GPU's kernels: the rule is recorded, and then run as a few launches.

use burn::tensor::{DType, Tensor};

use super::{Operands, WEIGHTS};
use crate::optimizers::kron::constants::HUGE;
use crate::optimizers::kron::machine::Source::Of;
use crate::optimizers::kron::machine::cube::{Job, Matrix, Recorder, Slot};
use crate::optimizers::kron::machine::{Lane, Machine};
use crate::optimizers::kron::pack::Pack;
use crate::optimizers::kron::plan::Plan;
use crate::optimizers::kron::rule::{self, Gradient};
use crate::optimizers::kron::shape::Stack;
use crate::optimizers::kron::state::{NysKronState, Parked};
use crate::optimizers::kron::stored::Stored;

/// A step that is ready to run, and where its results will be.
pub(super) struct Recorded {
    job: Job,
    weights: Slot,
    whole: Stored<Slot>,
    pack: Pack<()>,
}

/// The step, or `None` if the kernels do not serve its device, its precision or its size.
pub(super) fn record<const D: usize>(plan: &Plan, operands: &Operands<D>) -> Option<Recorded> {
    let Operands { weights, grad, state } = operands;
    let dtype = if plan.has_coarse_state { DType::BF16 } else { DType::F32 };
    let dims = Stack::of(&weights.dims()).dims();
    let machine = &Recorder::new(&weights.device(), dims, dtype, plan.rounding_key("scratch"))?;
    let mut weights = machine.writable(weights)?;
    let grad = machine.readable(grad)?;
    let (mut stored, mut ignored) = take_in(machine, state)?;

    let gradient = screened(machine, rule::measure(&machine, plan, grad), &mut ignored);
    rule::step(&machine, plan, &mut weights, gradient, &mut stored);

    let pack = Pack {
        numbers: (),
        ignored: machine.pack(&ignored),
        activity: stored.extras.activity.take().map(|it| machine.pack(&it)),
        table_rate: stored.extras.table_rate.take().map(|it| machine.pack(&it)),
        stages: stored.stages.take().map(|stages| stages.map(|it| machine.pack(&it))),
    };
    let weights = machine.keep(&weights, plan.rounding_key(WEIGHTS));
    let whole = stored.map(|field, matrix| machine.keep(&matrix, plan.rounding_key(field.name)));
    Some(Recorded { job: machine.finish()?, weights, whole, pack })
}

/// The state's matrices, and its count of ignored gradients.
fn take_in(machine: &Recorder, state: &NysKronState) -> Option<(Stored<Matrix>, Matrix)> {
    let mut state = state.clone();
    if !matches!(state.parked, Some(Parked::Device(_))) {
        state.settle();
    }
    let mut stored = state
        .stored
        .try_map(|field, it| {
            if field.is_whole() { machine.state(&it) } else { Some(machine.small(it)) }.ok_or(())
        })
        .ok()?;
    let Some(Parked::Device(pack)) = state.parked else {
        let matrices = machine.matrices();
        return Some((stored, machine.small(state.ignored.reshape([1, 1, 1]).repeat_dim(0, matrices))));
    };
    let packed = machine.packed(pack.numbers);
    stored.extras.activity = pack.activity.map(&packed);
    stored.extras.table_rate = pack.table_rate.map(&packed);
    stored.stages = pack.stages.map(|stages| Box::new(stages.map(&packed)));
    Some((stored, packed(pack.ignored)))
}

/// `gradient`, scaled down if it is huge. One whose squared norm is not finite is zero, and is counted in `ignored`.
fn screened(machine: &Recorder, gradient: Gradient<Matrix>, ignored: &mut Matrix) -> Gradient<Matrix> {
    let total = machine.over_the_stack(&gradient.energy);
    let is_finite = machine.is_bounded(&total, f32::MAX.into());
    let mut share = machine.gated(total, &is_finite);
    let mut factor = share.clone();
    machine.sweep(
        [ignored, &mut share, &mut factor],
        [Of(&is_finite)],
        [],
        |[ignored, total, _], [is_finite]| {
            let share = is_finite / (total * (1.0 / HUGE)).at_least(1.0);
            ([ignored + is_finite.complement(), share, share.sqrt()], [])
        },
    );
    Gradient {
        entries: machine.gated(gradient.entries, &factor),
        energy: machine.gated(gradient.energy, &share),
        energy_by_short: gradient.energy_by_short.map(|it| machine.gated(it, &share)),
    }
}

impl Recorded {
    /// The weights and the state after the step that was recorded for `operands`.
    pub fn run<const D: usize>(self, operands: Operands<D>) -> (Tensor<D>, NysKronState) {
        let had_autodiff = operands.weights.device().is_autodiff();
        // The job has clones of these tensors, which it works in if no others are left.
        let NysKronState { counts, notes, role, review, ignored, .. } = { operands }.state;
        let (numbers, mut results) = self.job.run();

        let weights: Tensor<D> = results.take(self.weights);
        let stored = self.whole.map(|_, slot| results.take(slot));
        let Pack { ignored: count, activity, table_rate, stages, .. } = self.pack;
        let parked =
            Some(Parked::Device(Box::new(Pack { numbers, ignored: count, activity, table_rate, stages })));
        let state = NysKronState { counts, notes, role, review, stored, parked, ignored };
        (if had_autodiff { weights.autodiff() } else { weights }, state)
    }
}
