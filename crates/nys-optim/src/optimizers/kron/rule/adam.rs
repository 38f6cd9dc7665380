//! AdamW's step, for vectors and tables, and its two options, for every parameter.

use super::Update;
use crate::optimizers::kron::constants::TINY;
use crate::optimizers::kron::machine::Source::{self, Number, Of};
use crate::optimizers::kron::machine::{Lane, Machine, Sum};
use crate::optimizers::kron::plan::Plan;
use crate::optimizers::kron::state::Role;
use crate::optimizers::kron::stored::Extras;

/// A table whose first weights are larger than this takes a higher rate, by the root of the ratio. Burn starts
/// embeddings at 1, where the rate that suits the other layers hardly moves them. The race's tables start at
/// this size, and end higher with a higher rate.
const USUAL_WEIGHT: f64 = 0.1;

/// A gradient, and the number that it is multiplied by.
type Scaled<'a, T> = [Source<'a, T>; 2];

/// A decayed sum, with one more term.
#[inline(always)]
pub(super) fn add_to<L: Lane>(sum: L, decay: f64, term: L) -> L {
    (sum * decay + term).flushed(TINY)
}

/// How many times the rate a table takes that starts as `weights`, `[1, 1]`.
pub(super) fn table_rate<M: Machine>(machine: &M, weights: &M::Matrix) -> M::Matrix {
    let [rows, columns] = machine.shape(weights);
    let share = 1.0 / (rows * columns) as f64;
    let mut rate = machine.sum(
        [Of(weights)],
        Sum::All,
        #[inline(always)]
        move |[weight]| weight.square() * share,
    );
    machine.update(
        &mut rate,
        [],
        #[inline(always)]
        |mean_square, []| (mean_square.sqrt() * (1.0 / USUAL_WEIGHT)).at_least(1.0).sqrt(),
    );
    rate
}

/// Takes AdamW's step.
pub(super) fn step<M: Machine>(
    machine: &M,
    plan: &Plan,
    weights: &mut M::Matrix,
    grad: &M::Matrix,
    momentum: &mut M::Matrix,
    extras: &mut Extras<Option<M::Matrix>>,
) {
    let Plan { momentum_decay, squares_decay, kept, .. } = *plan;
    let epsilon = plan.root_floor;
    let rate = plan.rate * plan.squares_count.sqrt() / plan.momentum_count;
    note_squares(machine, plan, extras, [Of(grad), Number(1.0)]);
    let Extras { squares, peaks, table_rate, .. } = extras;
    let times = table_rate.as_ref().filter(|_| plan.role == Role::Table).map_or(Number(1.0), Of);
    if let Some(peaks) = peaks {
        let read = [Of(grad), Of(peaks), times];
        machine.sweep(
            [weights, momentum],
            read,
            [],
            #[inline(always)]
            move |[weight, momentum], [grad, peak, times]| {
                let momentum = add_to(momentum, momentum_decay, grad);
                ([moved(weight * kept, momentum * times * rate, peak, epsilon), momentum], [])
            },
        );
    } else if let Some(squares) = squares {
        let changed = [weights, momentum, squares];
        machine.sweep(
            changed,
            [Of(grad), times],
            [],
            #[inline(always)]
            move |[weight, momentum, squares], [grad, times]| {
                let momentum = add_to(momentum, momentum_decay, grad);
                let squares = add_to(squares, squares_decay, grad.square());
                ([moved(weight * kept, momentum * times * rate, squares, epsilon), momentum, squares], [])
            },
        );
    }
}

#[inline(always)]
fn moved<L: Lane>(weight: L, pull: L, squares: L, epsilon: f64) -> L {
    weight - pull / (squares.sqrt() + epsilon)
}

/// With AMSGrad, adds `grad` to the squares, and raises their peaks.
pub(super) fn note_squares<M: Machine>(
    machine: &M,
    plan: &Plan,
    extras: &mut Extras<Option<M::Matrix>>,
    grad: Scaled<M::Matrix>,
) {
    let (Some(kept), Some(squares), Some(peaks)) = (plan.peaks_kept, &mut extras.squares, &mut extras.peaks)
    else {
        return;
    };
    let decay = plan.squares_decay;
    machine.sweep(
        [squares, peaks],
        grad,
        [],
        #[inline(always)]
        move |[squares, peak], [grad, scale]| {
            let squares = add_to(squares, decay, (grad * scale).square());
            ([squares, squares.max(peak * kept)], [])
        },
    );
}

/// With AMSGrad, shortens each entry of a matrix's `update` by as much as AMSGrad shortens Adam's.
pub(super) fn damp_to_peaks<M: Machine>(
    machine: &M,
    plan: &Plan,
    update: &mut Update<M::Matrix>,
    extras: &Extras<Option<M::Matrix>>,
) {
    let (Some(squares), Some(peaks)) = (&extras.squares, &extras.peaks) else { return };
    let epsilon = plan.root_floor;
    let read = [Of(squares), Of(peaks)];
    [update.energy] = machine.sweep(
        [&mut update.entries],
        read,
        [Sum::All],
        #[inline(always)]
        move |[entry], [squares, peak]| {
            let entry = entry * ((squares.sqrt() + epsilon) / (peak.sqrt() + epsilon));
            ([entry], [entry.square()])
        },
    );
}

/// With cautious weight decay, decays the weights that have the sign of this step's momentum.
pub(super) fn decay_cautiously<M: Machine>(
    machine: &M,
    plan: &Plan,
    weights: &mut M::Matrix,
    momentum: &M::Matrix,
    [grad, scale]: Scaled<M::Matrix>,
) {
    let Some(decay) = plan.cautious_decay else { return };
    let momentum_decay = plan.momentum_decay;
    machine.update(
        weights,
        [Of(momentum), grad, scale],
        #[inline(always)]
        move |weight, [momentum, grad, scale]| {
            let momentum = add_to(momentum, momentum_decay, grad * scale);
            let differs = (weight.is_below(0.0) - momentum.is_below(0.0)).abs();
            weight - weight * differs.complement() * decay
        },
    );
}
