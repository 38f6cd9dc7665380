//! Following the directions, on a matrix's long side, in which its gradients are largest.

use super::Sides;
use crate::optimizers::kron::constants::TINY;
use crate::optimizers::kron::machine::Source::{self, EachRow, Of, Product};
use crate::optimizers::kron::machine::{Lane, Machine, Side, Sum};
use crate::optimizers::kron::stored::Stages;

/// Each old direction joins its product with this share of the size of all products. So the products stay
/// independent in f32, also if gradients have few directions, or none.
const SHIFT: f64 = 1e-5;
/// The products' unit has this share of the gradient's usual energy for each entry, in case the directions miss
/// a gradient almost wholly.
const LEAST_UNIT: f64 = 1e-20;

/// One turn of orthogonal iteration on the decayed sum of `G' G`, where `G` is `grad` times `scale`, as `[short, long]`.
pub(super) fn turn<M: Machine>(
    machine: &M,
    decay: f64,
    sides: Sides,
    grad: &M::Matrix,
    scale: Source<M::Matrix>,
    stages: &mut Stages<M::Matrix>,
) {
    let Stages { directions, energies, usual_energy, .. } = &*stages;
    // The products are of the gradient's square. They are kept in this unit, so that theirs is finite.
    let mut along = machine.project(grad, directions, sides.long);
    let per_short = 1.0 / sides.short_length as f64;
    let [unit] = machine.sweep(
        [&mut along],
        [scale, EachRow(energies), Of(usual_energy)],
        [Sum::All],
        #[inline(always)]
        move |[along], [scale, energy, usual]| {
            let along = along * scale;
            // The next projection is of the unscaled gradient too.
            ([along * scale], [along.square() + energy * per_short + usual * LEAST_UNIT + TINY])
        },
    );
    machine.update(
        &mut along,
        [Of(&unit)],
        #[inline(always)]
        |along, [unit]| along / unit,
    );

    let mut products = machine.project(grad, &along, sides.short);
    let read = [Of(directions), EachRow(energies), Of(&unit)];
    let [squared_size] = machine.sweep(
        [&mut products],
        read,
        [Sum::All],
        #[inline(always)]
        move |[fresh], [direction, energy, unit]| {
            let product = fresh + direction * (energy / unit) * decay;
            ([product], [product.square()])
        },
    );
    machine.update(
        &mut products,
        [Of(directions), Of(&squared_size)],
        #[inline(always)]
        |product, [direction, squared_size]| product + direction * squared_size.at_least(1.0).sqrt() * SHIFT,
    );
    let mut energies = machine.orthonormalise(&mut products, 0.0);
    machine.update(
        &mut energies,
        [Of(&unit)],
        #[inline(always)]
        |energy, [unit]| (energy * unit).flushed(TINY),
    );

    carry_squares(machine, &products, stages);
    (stages.directions, stages.energies) = (products, energies);
}

/// Turns the squares along the old directions into those along the `new`. The part of a new direction that
/// the old ones do not cover has the mean square of the rest.
fn carry_squares<M: Machine>(machine: &M, new: &M::Matrix, stages: &mut Stages<M::Matrix>) {
    let mut overlaps = machine.project(&stages.directions, new, Side::Columns);
    let per_direction = 1.0 / machine.shape(new)[0] as f64;
    let [uncovered] = machine.sweep(
        [&mut overlaps],
        [],
        [Sum::Each(Side::Rows)],
        #[inline(always)]
        move |[cosine], []| ([cosine.square()], [cosine.square() * -1.0 + per_direction]),
    );
    let mut squares = machine.project(&stages.squares_along, &overlaps, Side::Rows);
    machine.update(
        &mut squares,
        [Product(&uncovered, &stages.rest_short)],
        #[inline(always)]
        |covered, [rest]| covered + rest.at_least(0.0),
    );
    stages.squares_along = squares;
}
