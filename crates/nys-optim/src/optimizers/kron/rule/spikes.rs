//! Cutting a matrix's gradient down when it is far larger than those before it.
//!
//! One such spike would fill the sums of squares. For hundreds of steps the update would then be tiny, and its
//! shape would be that of the spike.

use super::Sides;
use crate::optimizers::kron::constants::TINY;
use crate::optimizers::kron::machine::{Lane, Machine};
use crate::optimizers::kron::plan::Plan;

/// A gradient counts as having at most this many times the usual squared norm. At 16, the tests'
/// forecaster keeps less of its lead at a high rate.
const LARGEST_GROWTH: f64 = 4.0;

/// The number, at most 1, that a gradient of squared norm `energy` is multiplied by, `[1, 1]`.
///
/// What is left of that energy joins the `usual` one, unless it is zero. So a matrix that seldom has a gradient
/// is held to its own.
pub(super) fn scale<M: Machine>(
    machine: &M,
    plan: &Plan,
    sides: Sides,
    mut energy: M::Matrix,
    usual: &mut M::Matrix,
) -> M::Matrix {
    // Gradients below `epsilon` take hardly any step, so none is cut to less.
    let floor = plan.epsilon.powi(2) * (sides.short_length * sides.long_length) as f64;
    let weight = 1.0 / plan.squares_count;
    machine.sweep(
        [&mut energy, usual],
        [],
        [],
        #[inline(always)]
        move |[energy, usual], []| {
            let is_first = usual.is_below(TINY);
            let kept = energy.min((usual + floor) * LARGEST_GROWTH).max(energy * is_first);
            let share = (energy.is_below(TINY).complement() * weight).max(is_first);
            ([(kept / energy.at_least(TINY)).sqrt(), usual.towards(kept, share)], [])
        },
    );
    energy
}
