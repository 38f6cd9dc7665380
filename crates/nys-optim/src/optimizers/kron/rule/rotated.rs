//! The first stage: Adam along the tracked directions, as in SOAP (Vyas et al., 2024), and by rows and columns
//! in the rest.
//!
//! The *plain* update is by rows and columns throughout. A gradient that keeps its direction is signal, which
//! both stages would turn down. So each gives way as far as the gradient is steady.

use super::adam::add_to;
use super::margins::{long_scales, short_scales};
use super::{Sides, Update};
use crate::optimizers::kron::machine::Source::{Number, Of};
use crate::optimizers::kron::machine::{Lane, Machine, Sum};
use crate::optimizers::kron::plan::Plan;
use crate::optimizers::kron::stored::Stages;

/// A matrix gets the plain update whole once this share of its gradient's energy is steady. At 1, the
/// tests' forecaster can fail at a high rate.
const STEADY: f64 = 0.5;
/// The rest counts as having at least this share of the gradient's squares. Less is the directions' rounding.
const LEAST_REST: f64 = 1e-8;
/// The same where the momentum is in bf16: the square of its relative rounding, `2^-8`.
const LEAST_COARSE_REST: f64 = 1.5e-5;
/// Where an entry `p` of the plain update is much smaller than this, the stage's is no longer than `p`. So a
/// weight stops when its own momentum dies, as a pruned one's does. The limit, `p + p^2 / FADED`, hardly touches
/// live entries, which are about 0.3.
const FADED: f64 = 1e-3;
/// With a short `beta_2` the squares can vanish before the momentum. This limit keeps the update's own squares
/// finite then.
const LARGEST_PLAIN: f64 = 1e3;

/// Adds `grad` times `scale` to the momentum and the squares, and returns the update in its buffer.
/// `whole_by_short` holds the sums of its squares.
pub(super) fn update<M: Machine>(
    machine: &M,
    plan: &Plan,
    sides: Sides,
    [mut grad, whole_by_short]: [M::Matrix; 2],
    scale: &M::Matrix,
    momentum: &mut M::Matrix,
    stages: &mut Stages<M::Matrix>,
) -> Update<M::Matrix> {
    let Stages { whole_short, whole_long, rest_short, rest_long, directions, squares_along, .. } = stages;
    let Plan { beta_1, momentum_decay, squares_decay, .. } = *plan;
    let mut along = machine.project(&grad, directions, sides.long);
    let whole = short_scales(machine, plan, sides, whole_short, whole_by_short, Of(scale), 1.0);

    // Nesterov's mean looks one step ahead, as if the next gradient were this one.
    let to_mean = 1.0 / (beta_1 * plan.momentum_count + 1.0);
    let least_rest = if plan.has_coarse_state { LEAST_COARSE_REST } else { LEAST_REST };
    let [short, long] = [Sum::Each(sides.short), Sum::Each(sides.long)];
    let read = [sides.product(&along, directions), Of(scale), sides.each_short(&whole.scales)];
    let [whole_by_long, plain_by_long, rest_by_short, rest_by_long] = machine.sweep(
        [&mut grad, momentum],
        read,
        [long, long, short, long],
        #[inline(always)]
        move |[grad, momentum], [tracked, scale, short_scale]| {
            let (grad, tracked) = (grad * scale, tracked * scale);
            let momentum = add_to(momentum, momentum_decay, grad);
            let mean = (momentum * beta_1 + grad) * to_mean;
            let whole = grad.square();
            let rest = (grad - tracked).square() + whole * least_rest;
            ([mean, momentum], [whole, (mean * short_scale).square(), rest, rest])
        },
    );
    let mut mean = grad;

    // The rest has fewer dimensions than entries, and so more in each.
    let rest_share = 1.0 - machine.shape(directions)[0] as f64 / sides.long_length as f64;
    let rest = short_scales(machine, plan, sides, rest_short, rest_by_short, Number(1.0), rest_share.sqrt());
    let whole_long_scales = long_scales(machine, plan, sides, whole_long, whole_by_long, &whole);
    let rest_long_scales = long_scales(machine, plan, sides, rest_long, rest_by_long, &rest);
    let steadiness = steadiness(machine, plan, sides, &plain_by_long, &whole_long_scales);

    let lead = machine.project(&mean, directions, sides.long);
    let (root_count, epsilon) = (plan.squares_count.sqrt(), plan.root_floor);
    machine.sweep(
        [squares_along, &mut along],
        [Of(&lead), Of(scale)],
        [],
        #[inline(always)]
        move |[squares, along], [lead, scale]| {
            let squares = add_to(squares, squares_decay, (along * scale).square());
            ([squares, (lead * root_count / (squares.sqrt() + epsilon)).clamp(-1.0, 1.0)], [])
        },
    );
    let update_along = along;

    let read = [
        sides.product(&update_along, directions),
        sides.product(&lead, directions),
        sides.product(&rest.scales, &rest_long_scales),
        sides.product(&whole.scales, &whole_long_scales),
        Of(&steadiness),
    ];
    let [energy] = machine.sweep(
        [&mut mean],
        read,
        [Sum::All],
        #[inline(always)]
        |[mean], [update_along, lead, rest_scale, whole_scale, steadiness]| {
            let plain = (mean * whole_scale).clamp(-LARGEST_PLAIN, LARGEST_PLAIN);
            let rotated = update_along + (mean - lead) * rest_scale;
            let longest = plain * (plain.abs() * (1.0 / FADED) + 1.0);
            let entry = rotated.limited(1.0, longest).towards(plain, steadiness);
            ([entry], [entry.square()])
        },
    );
    Update { entries: mean, energy, steadiness }
}

/// The plain update's mean square is 1 if gradients never change, and much less if they are noise. This says
/// where it lies between the two, from 0 for noise to 1 for [`STEADY`] or more.
///
/// `energies` holds that update's sums of squares along the long side, before that side's `scales`.
fn steadiness<M: Machine>(
    machine: &M,
    plan: &Plan,
    sides: Sides,
    energies: &M::Matrix,
    scales: &M::Matrix,
) -> M::Matrix {
    let beta = plan.beta_1;
    let noise_level = (1.0 - beta).powi(2) * ((1.0 + beta).powi(2) + beta.powi(4) / (1.0 - beta * beta));
    let slope = 1.0 / (STEADY * (1.0 - noise_level)).max(f32::EPSILON.into());
    let per_entry = 1.0 / (sides.short_length * sides.long_length) as f64;
    let mut steadiness = machine.sum(
        [Of(energies), Of(scales)],
        Sum::All,
        #[inline(always)]
        |[energy, scale]| energy * scale.square(),
    );
    machine.update(
        &mut steadiness,
        [],
        #[inline(always)]
        move |energy, []| ((energy * per_entry + -noise_level) * slope).clamp(0.0, 1.0),
    );
    steadiness
}
