//! Adam along the basis `V`, as in SOAP (Vyas et al., 2024), and with a factored second moment in the residual.
//!
//! ```text
//! X = clip(M V / rms(G V), -1, 1) V' + sqrt(1 - k / L) (M - M V V') / size(G - G V V')
//! ```

use nys_kernels::Source::{EachColumn, Number, Of, Product, Take};
use nys_kernels::{Lane, Machine, Output, Side, formula};

use super::factored::{factor, long_scales, old_long_scales, short_scales};
use super::field::Extent::{Long, One, Short, SubspaceRank};
use super::field::{Field, state};
use super::gradient::{Plain, ProjectedGradient, Rotated, number_or_one};
use super::momentum::{Momentum, Nesterov};
use super::persistence;
use crate::optimizers::kron::plan::Plan;

/// The residual, and each vector of `V`, count as having at least this share of the gradient's squares. Less is the rounding of `V`.
const LEAST_SHARE: f64 = 1e-8;
/// The same in half precision, where the gradient and the momentum are rounded by up to `2^-8`. At the square of that,
/// the rounding takes whole steps, and weights drift in directions that the loss does not depend on.
const LEAST_BF16_SHARE: f64 = 2e-3;
/// Where an entry `p` of `M / size(G)` is much smaller than this, that of `X` is no longer than `p`. So a weight stops when
/// its own momentum dies, as a pruned one's does. The limit, `p + p^2 / FADED`, hardly touches live entries, which
/// are about 0.3.
const FADED: f64 = 1e-3;
/// With a low `beta_2` the second moment can vanish before the momentum. This limit on each `p` keeps
/// the squares of `X` finite then.
const LARGEST_PLAIN: f64 = 1e3;

state! {
    RotatedAdam {
        /// The factored second moment of `G`.
        gradient_short: Field::non_negative("whole_short", [One, Short]),
        gradient_long: Field::non_negative("whole_long", [One, Long]),
        /// That of the residual, `G - G V V'`.
        residual_short: Field::non_negative("rest_short", [One, Short]),
        residual_long: Field::non_negative("rest_long", [One, Long]),
        /// The second moment of `G V`.
        rotated_moment: Field::non_negative("squares_along", [SubspaceRank, Short]),
    }
}

impl<T> RotatedAdam<T> {
    /// The second moments of `sample`. Each also gets the share `doubt` of the gradient's own factored second moment.
    /// That errs towards short steps, and fades as new gradients come.
    pub fn new(
        machine: &impl Machine<Matrix = T>,
        plan: &Plan,
        [gradient_short, gradient_long]: [T; 2],
        sample: T,
        v: &T,
        doubt: f64,
    ) -> Self {
        let rotated = machine.project(&sample, v, plan.sides.long);
        let residual_squares = machine.map(
            [Take(sample), plan.sides.product(&rotated, v)],
            formula!(|[entry, in_subspace]| (entry - in_subspace).square()),
        );
        let [short, long] = factor(machine, plan.sides, &residual_squares);
        let doubted = |own: T, whole: &T| {
            machine.map([Take(own), Of(whole)], formula!(|[own, whole]| own + whole * doubt))
        };
        let (residual_short, residual_long) =
            (doubted(short, &gradient_short), doubted(long, &gradient_long));

        let rank = machine.shape(v)[0];
        let ones = machine.matrix(&vec![1.0; rank], [1, rank]);
        let rotated_moment = machine.map(
            [Take(rotated), Product(&ones, &gradient_short)],
            formula!(|[rotated, whole]| rotated.square() + whole * doubt),
        );
        Self { gradient_short, gradient_long, residual_short, residual_long, rotated_moment }
    }

    /// Carries the second moment from the `old` basis to the `new`. The part of a new vector that the old ones do
    /// not cover has the residual's.
    pub fn change_basis(&mut self, machine: &impl Machine<Matrix = T>, old: &T, new: &T) {
        let per_vector = 1.0 / machine.shape(new)[0] as f64;
        let [overlaps, uncovered] = machine.sweep(
            [],
            [Take(machine.project(old, new, Side::Columns))],
            [Output::Entries, Output::Sums(Side::Rows)],
            formula!(|[], [cosine]| ([], [cosine.square(), cosine.square() * -1.0 + per_vector])),
        );
        self.rotated_moment = machine.map(
            [
                Take(machine.project(&self.rotated_moment, &overlaps, Side::Rows)),
                Product(&uncovered, &self.residual_short),
            ],
            formula!(|[covered, uncovered]| covered + uncovered.at_least(0.0)),
        );
    }

    /// Adds `gradient` to the momentum and the second moments, and returns `X`, `P`, and the sums of the persistence's
    /// terms. `squared_norms` are those of its unscaled rows.
    pub fn update(
        &mut self,
        machine: &impl Machine<Matrix = T>,
        plan: &Plan,
        ProjectedGradient { gradient, unscaled_coordinates: unscaled_gv }: ProjectedGradient<T>,
        squared_norms: T,
        v: &T,
        momentum: &mut Momentum<T>,
    ) -> (Rotated<T>, Plain<T>, [T; 2]) {
        let (sides, nesterov) = (plan.sides, Nesterov::new(plan));
        let scale = || number_or_one(&gradient.scale);
        let plain_short = short_scales(machine, plan, &mut self.gradient_short, squared_norms, scale(), 1.0);

        let old_long = old_long_scales(machine, plan, &self.gradient_long, &plain_short);

        // One pass finds `M`, and the sums that the factored moments and the persistence need.
        let least_share = if plan.rounding.state_in_bf16 { LEAST_BF16_SHARE } else { LEAST_SHARE };
        let [by_short, by_long] = [Output::Sums(sides.short), Output::Sums(sides.long)];
        let [m, gradient_sums, residual_short_sums, residual_long_sums, product, square] = machine.sweep(
            [&mut momentum.sum],
            [
                Take(gradient.entries),
                sides.product(&unscaled_gv, v),
                scale(),
                sides.product(&plain_short.scales, &old_long),
            ],
            [Output::Entries, by_long, by_short, by_long, Output::Total, Output::Total],
            formula!(|[old_sum], [entry, in_subspace, scale, plain_scale]| {
                let (g, gvv) = (entry * scale, in_subspace * scale);
                let [sum, m] = nesterov.add(old_sum, g);
                let residual_square = (g - gvv).square() + g.square() * least_share;
                let [product, square] = persistence::terms(old_sum * plain_scale, g * plain_scale);
                ([sum], [m, g.square(), residual_square, residual_square, product, square])
            }),
        );

        // The residual has fewer dimensions than entries, and so more in each.
        let residual_factor = (1.0 - machine.shape(v)[0] as f64 / sides.long_length as f64).sqrt();
        let residual_short = short_scales(
            machine,
            plan,
            &mut self.residual_short,
            residual_short_sums,
            Number(1.0),
            residual_factor,
        );
        let plain_long = long_scales(machine, plan, &mut self.gradient_long, gradient_sums, &plain_short);
        let residual_long =
            long_scales(machine, plan, &mut self.residual_long, residual_long_sums, &residual_short);

        let mv = machine.project(&m, v, sides.long);
        let (decay, epsilon) = (plan.second_moment, plan.sum_epsilon);
        let root_count = decay.count.sqrt();
        let [adam_along_v] = machine.sweep(
            [&mut self.rotated_moment],
            [Take(unscaled_gv), Of(&mv), scale(), EachColumn(&self.gradient_short)],
            [Output::Entries],
            formula!(|[moment], [unscaled_gv, mv, scale, whole]| {
                let moment = decay.add(moment, (unscaled_gv * scale).square());
                (
                    [moment],
                    [(mv * root_count / ((moment + whole * least_share).sqrt() + epsilon)).clamp(-1.0, 1.0)],
                )
            }),
        );

        let read = [
            Take(m),
            sides.product(&adam_along_v, v),
            sides.product(&mv, v),
            sides.product(&residual_short.scales, &residual_long),
            sides.product(&plain_short.scales, &plain_long),
        ];
        let [entries, squared_norm] = machine.sweep(
            [],
            read,
            [Output::Entries, Output::Total],
            formula!(|[], [m, adam, mvv, residual_scale, plain_scale]| {
                let p = (m * plain_scale).clamp(-LARGEST_PLAIN, LARGEST_PLAIN);
                let r = adam + (m - mvv) * residual_scale;
                let x = r.limited(1.0, p * (p.abs() * (1.0 / FADED) + 1.0));
                ([], [x, x.square()])
            }),
        );
        let plain = Plain { short_scales: plain_short.scales, long_scales: plain_long };
        (Rotated { entries, squared_norm }, plain, [product, square])
    }
}
