//! Each entry's mean square, from those of its row and its column, as in Adafactor (Shazeer and Stern, 2018).

use super::Sides;
use super::adam::add_to;
use crate::optimizers::kron::constants::TINY;
use crate::optimizers::kron::machine::Source::Of;
use crate::optimizers::kron::machine::{Lane, Machine, Sum};
use crate::optimizers::kron::plan::Plan;

/// No place on the long side counts as having less than this share of the mean square. That keeps a product
/// of two scales finite.
const LEAST_SHARE: f64 = 1e-12;

/// Adds one gradient's squares to the `margins`, and returns the scales whose product is `factor` over each
/// entry's root mean square.
///
/// Every pair has the short side first. `fresh` holds the sums of those squares for each place on a side.
pub(super) fn scales<M: Machine>(
    machine: &M,
    plan: &Plan,
    sides: Sides,
    margins: [&mut M::Matrix; 2],
    fresh: [M::Matrix; 2],
    factor: f64,
) -> [M::Matrix; 2] {
    let ([short, long], [mut short_scales, mut long_scales]) = (margins, fresh);
    let (per_short, per_long) = (1.0 / sides.short_length as f64, 1.0 / sides.long_length as f64);
    let (decay, floor) = (plan.squares_decay, plan.epsilon.powi(2) * plan.squares_count);
    let factor = factor * plan.squares_count.sqrt();
    let [mean] = machine.sweep(
        [short, &mut short_scales],
        [],
        [Sum::All],
        #[inline(always)]
        move |[sum, fresh], []| {
            let sum = add_to(sum, decay, fresh * per_long);
            ([sum, (sum + floor).sqrt().recip() * factor], [sum * per_short])
        },
    );
    machine.sweep(
        [long, &mut long_scales],
        [Of(&mean)],
        [],
        #[inline(always)]
        move |[sum, fresh], [mean]| {
            let sum = add_to(sum, decay, fresh * per_short);
            let share = (sum + floor) / (mean + floor);
            ([sum, share.at_least(LEAST_SHARE).sqrt().recip()], [])
        },
    );
    [short_scales, long_scales]
}

/// The margins of whole `squares`.
pub(super) fn of_squares<M: Machine>(machine: &M, sides: Sides, squares: &M::Matrix) -> [M::Matrix; 2] {
    let (per_short, per_long) = (1.0 / sides.short_length as f64, 1.0 / sides.long_length as f64);
    let sums = [Sum::Each(sides.short), Sum::Each(sides.long)];
    machine.sweep(
        [],
        [Of(squares)],
        sums,
        #[inline(always)]
        move |[], [square]| ([], [square * per_long, square * per_short]),
    )
}

/// The whole squares that the margins `short` and `long` stand for, but no less than `momentum` shows.
pub(super) fn to_squares<M: Machine>(
    machine: &M,
    plan: &Plan,
    [short, long]: [&M::Matrix; 2],
    momentum: &M::Matrix,
) -> M::Matrix {
    let sides = Sides::of(machine.shape(momentum));
    let per_short = 1.0 / sides.short_length as f64;
    let mean = machine.sum(
        [Of(short)],
        Sum::All,
        #[inline(always)]
        move |[sum]| sum * per_short,
    );
    let mut shares = short.clone();
    machine.update(
        &mut shares,
        [Of(&mean)],
        #[inline(always)]
        |sum, [mean]| sum / (mean + TINY),
    );

    // A mean square is never below the squared mean.
    let to_squared_mean = (plan.squares_count - 1.0) / (plan.momentum_count - 1.0).max(1.0).powi(2);
    let mut squares = momentum.clone();
    machine.update(
        &mut squares,
        [sides.product(&shares, long)],
        #[inline(always)]
        move |momentum, [estimate]| estimate.max(momentum.square() * to_squared_mean),
    );
    squares
}
