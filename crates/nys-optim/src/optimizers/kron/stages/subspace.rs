//! Following the top eigenvectors `V` of the running sum of `G'G`, by subspace iteration.
//!
//! ```text
//! V, eigenvalues = QR(decay V diag(eigenvalues) + G'G V)
//! ```
//!
//! The new `V` serves from the next step on, as in SOAP. So the iteration shares the step's `G V`, and on a GPU it
//! runs beside the other stages, in their launches. In the first steps it serves at once. Their gradients are large, and
//! what `V` missed of them would swell the residual's second moment for the rest of a short run.

use nys_kernels::Source::{EachRow, Of, Take};
use nys_kernels::{Lane, Machine, Output, formula};

use super::field::Extent::{Long, One, SubspaceRank};
use super::field::{Field, state};
use super::gradient::{ProjectedGradient, ScaledGradient};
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

impl<T: Clone> Subspace<T> {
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
            let coordinates = machine.project(&sample.entries, &subspace.basis, plan.sides.long);
            subspace = subspace.iterate(machine, plan.sides, 0.0, (sample, &coordinates), squared_norm);
        }
        machine.update(&mut subspace.eigenvalues, [], formula!(|eigenvalue, []| eigenvalue * per_gradient));
        subspace
    }

    /// Projects `gradient` on `V`. If the plan says so, also returns the next subspace, for [`advance`](Self::advance).
    /// An early step advances at once.
    pub fn observe(
        &mut self,
        machine: &impl Machine<Matrix = T>,
        plan: &Plan,
        gradient: ScaledGradient<T>,
        usual_squared_norm: &T,
        change_basis: impl FnOnce(&T, &T),
    ) -> (ProjectedGradient<T>, Option<Self>) {
        let projected = self.project(machine, plan.sides, gradient);
        let seen = (&projected.gradient, &projected.unscaled_coordinates);
        let iterate = || self.iterate(machine, plan.sides, plan.subspace_decay, seen, usual_squared_norm);
        let next = plan.observes.then(iterate);
        if !plan.is_early {
            return (projected, next);
        }
        self.advance(next, change_basis);
        (self.project(machine, plan.sides, projected.gradient), None)
    }

    /// Becomes the `next` subspace, if there is one. `change_basis` gets the old basis and the new.
    pub fn advance(&mut self, next: Option<Self>, change_basis: impl FnOnce(&T, &T)) {
        if let Some(next) = next {
            change_basis(&self.basis, &next.basis);
            *self = next;
        }
    }

    fn project(
        &self,
        machine: &impl Machine<Matrix = T>,
        sides: Sides,
        gradient: ScaledGradient<T>,
    ) -> ProjectedGradient<T> {
        let unscaled_coordinates = machine.project(&gradient.entries, &self.basis, sides.long);
        ProjectedGradient { gradient, unscaled_coordinates }
    }

    /// The subspace after one step of the iteration.
    fn iterate(
        &self,
        machine: &impl Machine<Matrix = T>,
        sides: Sides,
        decay: f64,
        (gradient, unscaled_coordinates): (&ScaledGradient<T>, &T),
        usual_squared_norm: &T,
    ) -> Self {
        // The products are of the gradient's square, so they are kept in a unit in which theirs is finite.
        let [per_short, _] = sides.reciprocals();
        let [coordinates, unit] = machine.sweep(
            [],
            [Of(unscaled_coordinates), gradient.scale(), EachRow(&self.eigenvalues), Of(usual_squared_norm)],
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
        let eigenvalues =
            machine.map([Take(lengths), Of(&unit)], formula!(|[length, unit]| (length * unit).flushed(TINY)));
        Self { basis, eigenvalues }
    }
}
