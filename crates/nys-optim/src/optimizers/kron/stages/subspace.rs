//! Following the top eigenvectors `V` of the running sum of `G'G`, by subspace iteration.
//!
//! ```text
//! V, eigenvalues = QR(decay V diag(eigenvalues) + G'G V)
//! ```

use nys_kernels::Source::{EachRow, Of, Take};
use nys_kernels::{Lane, Machine, Output, formula};

use super::field::Extent::{Long, One, SubspaceRank};
use super::field::{Field, state};
use super::gradient::ScaledGradient;
use super::random_basis::random_basis;
use crate::optimizers::kron::constants::TINY;
use crate::optimizers::kron::plan::Plan;
use crate::optimizers::kron::shape::Sides;

/// `k`, unless the short side is less. A rank of 32 saves hardly any more steps on the race.
const RANK: usize = 8;
/// The iterations that take a random basis to that of the first gradients.
const FIRST_ITERATIONS: usize = 3;
/// Each old vector joins its product with this share of the size of all products. So the products stay
/// independent in f32, also if gradients have a lower rank, or are zero.
const SHIFT: f64 = 1e-5;
/// The products' unit has this share of the gradient's usual squared norm for each entry, in case `V` misses a
/// gradient almost wholly.
const LEAST_UNIT: f64 = 1e-20;

state! {
    Subspace {
        /// `V`, which is orthonormal.
        basis: Field::signed("directions", [SubspaceRank, Long]),
        eigenvalues: Field::non_negative("energies", [One, SubspaceRank]),
    }
}

impl<T> Subspace<T> {
    /// The subspace of a `sample` with this `squared_norm`, which stands for `1 / per_gradient` gradients.
    pub fn new(
        machine: &impl Machine<Matrix = T>,
        plan: &Plan,
        sample: &ScaledGradient<T>,
        squared_norm: &T,
        per_gradient: f64,
    ) -> Self {
        let rank = RANK.min(plan.sides.short_length);
        let basis = random_basis(machine, plan.seed.child(0), [rank, plan.sides.long_length]);
        let mut subspace = Self { basis, eigenvalues: machine.zeros([1, rank]) };
        for _ in 0..FIRST_ITERATIONS {
            subspace.iterate(machine, plan.sides, 0.0, sample, squared_norm);
        }
        machine.update(&mut subspace.eigenvalues, [], formula!(|eigenvalue, []| eigenvalue * per_gradient));
        subspace
    }

    /// One step of the iteration. Returns the old basis.
    pub fn iterate(
        &mut self,
        machine: &impl Machine<Matrix = T>,
        sides: Sides,
        decay: f64,
        gradient: &ScaledGradient<T>,
        usual_squared_norm: &T,
    ) -> T {
        // `G V`. The products are of the gradient's square, so they are kept in a unit in which theirs is finite.
        let [per_short, _] = sides.reciprocals();
        let unscaled = machine.project(&gradient.entries, &self.basis, sides.long);
        let [coordinates, unit] = machine.sweep(
            [],
            [Take(unscaled), gradient.scale(), EachRow(&self.eigenvalues), Of(usual_squared_norm)],
            [Output::Entries, Output::Total],
            formula!(|[], [unscaled, scale, eigenvalue, usual]| {
                let coordinate = unscaled * scale;
                // The next projection is of the unscaled entries too.
                (
                    [],
                    [
                        coordinate * scale,
                        coordinate.square() + eigenvalue * per_short + usual * LEAST_UNIT + TINY,
                    ],
                )
            }),
        );
        let coordinates =
            machine.map([Take(coordinates), Of(&unit)], formula!(|[coordinate, unit]| coordinate / unit));

        let fresh = machine.project(&gradient.entries, &coordinates, sides.short);
        let [products, squared_size] = machine.sweep(
            [],
            [Take(fresh), Of(&self.basis), EachRow(&self.eigenvalues), Of(&unit)],
            [Output::Entries, Output::Total],
            formula!(|[], [fresh, old, eigenvalue, unit]| {
                let product = fresh + old * (eigenvalue / unit) * decay;
                ([], [product, product.square()])
            }),
        );
        let shifted =
            machine.map(
                [Take(products), Of(&self.basis), Of(&squared_size)],
                formula!(
                    |[product, old, squared_size]| product + old * squared_size.at_least(1.0).sqrt() * SHIFT
                ),
            );
        let [basis, lengths] = machine.orthonormalise(shifted);
        self.eigenvalues =
            machine.map([Take(lengths), Of(&unit)], formula!(|[length, unit]| (length * unit).flushed(TINY)));
        std::mem::replace(&mut self.basis, basis)
    }
}
