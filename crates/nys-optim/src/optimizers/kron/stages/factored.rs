//! A factored second moment, as in Adafactor (Shazeer and Stern, 2018).
//!
//! ```text
//! size(A) = sqrt(r c' / mean(r))
//! ```
//!
//! `r` and `c` are the running means of `A^2` at each place of the short side, and of the long. The *scales* of the
//! two sides are vectors whose product is `1 / size(A)`.

use nys_kernels::Source::{self, Of, Take};
use nys_kernels::{Lane, Machine, Output, formula};

use crate::optimizers::kron::constants::TINY;
use crate::optimizers::kron::plan::Plan;
use crate::optimizers::kron::shape::Sides;

/// No place on the long side counts as having less than this share of the mean square. That keeps a product
/// of two scales finite.
const LEAST_SHARE: f64 = 1e-12;

pub struct ShortScales<T> {
    /// `[1, S]`.
    pub scales: T,
    /// `mean(r)`, `[1, 1]`.
    mean: T,
}

/// Adds one matrix to the short side's `moment`, and returns that side's scales times `factor`.
///
/// `sums` holds the matrix's sum of squares at each place, before the matrix is multiplied by `scale`.
pub fn short_scales<M: Machine>(
    machine: &M,
    plan: &Plan,
    moment: &mut M::Matrix,
    sums: M::Matrix,
    scale: Source<M::Matrix>,
    factor: f64,
) -> ShortScales<M::Matrix> {
    let [per_short, per_long] = plan.sides.reciprocals();
    let (decay, floor) = (plan.second_moment, plan.sum_epsilon.powi(2));
    let factor = factor * decay.count.sqrt();
    let [scales, mean] = machine.sweep(
        [moment],
        [Take(sums), scale],
        [Output::Entries, Output::Total],
        formula!(|[moment], [sum, scale]| {
            let moment = decay.add(moment, sum * scale * scale * per_long);
            ([moment], [(moment + floor).sqrt().recip() * factor, moment * per_short])
        }),
    );
    ShortScales { scales, mean }
}

/// Adds a matrix's `sums` of squares to the long side's `moment`, and returns the scales that go with `short`.
pub fn long_scales<M: Machine>(
    machine: &M,
    plan: &Plan,
    moment: &mut M::Matrix,
    sums: M::Matrix,
    short: &ShortScales<M::Matrix>,
) -> M::Matrix {
    let [per_short, _] = plan.sides.reciprocals();
    let (decay, floor) = (plan.second_moment, plan.sum_epsilon.powi(2));
    let [scales] = machine.sweep(
        [moment],
        [Take(sums), Of(&short.mean)],
        [Output::Entries],
        formula!(|[moment], [sum, mean]| {
            let moment = decay.add(moment, sum * per_short);
            ([moment], [long_scale(moment, mean, floor)])
        }),
    );
    scales
}

/// The same before a matrix is added. They are all too large by one factor.
pub fn old_long_scales<M: Machine>(
    machine: &M,
    plan: &Plan,
    moment: &M::Matrix,
    short: &ShortScales<M::Matrix>,
) -> M::Matrix {
    let floor = plan.sum_epsilon.powi(2);
    machine.map([Of(moment), Of(&short.mean)], formula!(|[moment, mean]| long_scale(moment, mean, floor)))
}

#[inline(always)]
fn long_scale<L: Lane>(moment: L, mean: L, floor: f64) -> L {
    ((moment + floor) / (mean + floor)).at_least(LEAST_SHARE).sqrt().recip()
}

/// `r` and `c` of a `second_moment` that has an entry for each weight.
pub fn factor<M: Machine>(machine: &M, sides: Sides, second_moment: &M::Matrix) -> [M::Matrix; 2] {
    let [per_short, per_long] = sides.reciprocals();
    machine.sweep(
        [],
        [Of(second_moment)],
        [Output::Sums(sides.short), Output::Sums(sides.long)],
        formula!(|[], [moment]| ([], [moment * per_long, moment * per_short])),
    )
}

/// The second moment that the factors `short` and `long` stand for, but no less than `momentum` shows.
/// The counts say how many gradients each sum stands for.
pub fn expand<M: Machine>(
    machine: &M,
    [momentum_count, second_moment_count]: [f64; 2],
    [short, long]: [&M::Matrix; 2],
    momentum: &M::Matrix,
) -> M::Matrix {
    let sides = Sides::of(machine.shape(momentum));
    let [per_short, _] = sides.reciprocals();
    let mean = machine.sum(Output::Total, [Of(short)], formula!(|[moment]| moment * per_short));
    let shares = machine.map([Of(short), Of(&mean)], formula!(|[moment, mean]| moment / (mean + TINY)));

    // A mean square is never below the squared mean.
    let to_squared_mean = second_moment_count / momentum_count.max(1.0).powi(2);
    machine.map(
        [Of(momentum), sides.product(&shares, long)],
        formula!(|[momentum, estimate]| estimate.max(momentum.square() * to_squared_mean)),
    )
}
