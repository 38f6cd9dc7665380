//! Each entry's mean square, from those of its row and its column, as in Adafactor (Shazeer and Stern, 2018).

use super::Sides;
use super::adam::add_to;
use crate::optimizers::kron::constants::TINY;
use crate::optimizers::kron::machine::Source::{self, Of};
use crate::optimizers::kron::machine::{Lane, Machine, Sum};
use crate::optimizers::kron::plan::Plan;

/// No place on the long side counts as having less than this share of the mean square. That keeps a product
/// of two scales finite.
const LEAST_SHARE: f64 = 1e-12;

/// One over each root mean square on the short side. An entry's scale is that times its place's on the long.
pub(super) struct ShortScales<T> {
    /// `[1, short]`.
    pub scales: T,
    /// The mean of that side's margin, `[1, 1]`.
    mean: T,
}

/// Adds one gradient's squares to the short side's `margin`, and returns its scales times `factor`.
///
/// `fresh` holds the sum of those squares for each place, before the gradient is multiplied by `scale`.
pub(super) fn short_scales<M: Machine>(
    machine: &M,
    plan: &Plan,
    sides: Sides,
    margin: &mut M::Matrix,
    mut fresh: M::Matrix,
    scale: Source<M::Matrix>,
    factor: f64,
) -> ShortScales<M::Matrix> {
    let (per_short, per_long) = (1.0 / sides.short_length as f64, 1.0 / sides.long_length as f64);
    let (decay, floor) = (plan.squares_decay, plan.root_floor.powi(2));
    let factor = factor * plan.squares_count.sqrt();
    let [mean] = machine.sweep(
        [margin, &mut fresh],
        [scale],
        [Sum::All],
        #[inline(always)]
        move |[sum, fresh], [scale]| {
            let sum = add_to(sum, decay, fresh * scale * scale * per_long);
            ([sum, (sum + floor).sqrt().recip() * factor], [sum * per_short])
        },
    );
    ShortScales { scales: fresh, mean }
}

/// Adds the sums of squares in `fresh` to the long side's `margin`, and returns the scales that go with `short`.
pub(super) fn long_scales<M: Machine>(
    machine: &M,
    plan: &Plan,
    sides: Sides,
    margin: &mut M::Matrix,
    mut fresh: M::Matrix,
    short: &ShortScales<M::Matrix>,
) -> M::Matrix {
    let per_short = 1.0 / sides.short_length as f64;
    let (decay, floor) = (plan.squares_decay, plan.root_floor.powi(2));
    machine.sweep(
        [margin, &mut fresh],
        [Of(&short.mean)],
        [],
        #[inline(always)]
        move |[sum, fresh], [mean]| {
            let sum = add_to(sum, decay, fresh * per_short);
            let share = (sum + floor) / (mean + floor);
            ([sum, share.at_least(LEAST_SHARE).sqrt().recip()], [])
        },
    );
    fresh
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
/// The counts say how many gradients each sum stands for.
pub(in crate::optimizers::kron) fn to_squares<M: Machine>(
    machine: &M,
    [momentum_count, squares_count]: [f64; 2],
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
    let to_squared_mean = squares_count / momentum_count.max(1.0).powi(2);
    let mut squares = momentum.clone();
    machine.update(
        &mut squares,
        [sides.product(&shares, long)],
        #[inline(always)]
        move |momentum, [estimate]| estimate.max(momentum.square() * to_squared_mean),
    );
    squares
}
