//! The second stage: a Nyström sketch of `X X'`, where `X` is the first stage's update as `[short, long]`. It
//! finds the update's largest singular values, which are cut to the level of the others.
//!
//! Each sketch starts from the last one's vectors, as in Dion (Ahn et al., 2025).

use super::{Sides, Update};
use crate::optimizers::kron::constants::TINY;
use crate::optimizers::kron::machine::Source::{EachRow, Of};
use crate::optimizers::kron::machine::{Lane, Machine, Side, Sum};
use crate::optimizers::kron::plan::Plan;
use crate::optimizers::kron::stored::Stages;

/// A vector of the sketch is left out if less than this share of its length is new. In f32, it could not be
/// made orthogonal to the others.
const LEAST_NEW: f64 = 1e-4;
/// No squared singular value is cut below this share of the sketch's energy. So an update of low rank is not
/// drowned in its own rounding. At 0.01, the race's transformer loses a part of its gain.
const LOWEST_LEVEL: f64 = 1e-3;
/// For a narrow matrix, the share is this over its short side. At 0.1, the tests' Q-learning lags behind AdamW's.
const LOWEST_NARROW_LEVEL: f64 = 0.3;
/// A test vector shrinks if it finds less than this share of the sketch's energy. It then gives way to its
/// first, random value, of which each keeps `FIRST_SHARE`.
const FAINT: f64 = 1e-6;
const FIRST_SHARE: f64 = 1e-3;
/// Evening out makes no entry more than this many times as long.
const LONGEST_ENTRY: f64 = 4.0;

/// Moves `weights` by `update`, evened out as far as its `steadiness` allows. No entry moves by more than the
/// rate.
pub(super) fn even_out_and_apply<M: Machine>(
    machine: &M,
    plan: &Plan,
    sides: Sides,
    weights: &mut M::Matrix,
    update: Update<M::Matrix>,
    stages: &mut Stages<M::Matrix>,
) {
    let Update { entries: update, energy, steadiness } = update;
    let mut right = machine.project(&update, &stages.test_vectors, sides.short);
    machine.orthonormalise(&mut right, LEAST_NEW);
    let mut left = machine.project(&update, &right, sides.long);
    let values = machine.sum(
        [Of(&left)],
        Sum::Each(Side::Rows),
        #[inline(always)]
        |[left]| left.square(),
    );
    let sketched = machine.sum(
        [Of(&values)],
        Sum::All,
        #[inline(always)]
        |[value]| value,
    );

    // The level is the mean of the squared singular values that the sketch leaves out.
    let left_out = sides.short_length - machine.shape(&left)[0];
    let per_left_out = if left_out == 0 { 0.0 } else { 1.0 / left_out as f64 };
    let lowest = LOWEST_LEVEL.max(LOWEST_NARROW_LEVEL / sides.short_length as f64);
    let mut level = sketched.clone();
    machine.update(
        &mut level,
        [Of(&energy)],
        #[inline(always)]
        move |sketched, [energy]| ((energy - sketched) * per_left_out).max(sketched * lowest) + TINY,
    );
    machine.sweep(
        [&mut left, &mut stages.test_vectors],
        [EachRow(&values), Of(&level), Of(&sketched), Of(&stages.first_vectors)],
        [],
        #[inline(always)]
        |[left, _], [value, level, sketched, first]| {
            let kept = left * (level / value.max(level)).sqrt();
            let test_vector = left / (value + sketched * FAINT + TINY).sqrt() + first * FIRST_SHARE;
            ([kept - left, test_vector], [])
        },
    );
    let cuts = left;

    // The stretch brings the cut update back to the energy that it had.
    let mut stretch = machine.sum(
        [Of(&values), Of(&level)],
        Sum::All,
        #[inline(always)]
        |[value, level]| value.min(level),
    );
    machine.update(
        &mut stretch,
        [Of(&sketched), Of(&energy)],
        #[inline(always)]
        |kept, [sketched, energy]| (energy / ((energy - sketched).at_least(0.0) + kept + TINY)).sqrt(),
    );

    let Plan { rate, kept, .. } = *plan;
    let read = [Of(&update), sides.product(&cuts, &right), Of(&stretch), Of(&steadiness)];
    machine.update(
        weights,
        read,
        #[inline(always)]
        move |weight, [update, cut, stretch, steadiness]| {
            let even = ((update + cut) * stretch).limited(LONGEST_ENTRY, update);
            weight * kept - even.towards(update, steadiness).clamp(-1.0, 1.0) * rate
        },
    );
    (stages.last_steadiness, stages.last_stretch, stages.last_energy) = (steadiness, stretch, energy);
}
