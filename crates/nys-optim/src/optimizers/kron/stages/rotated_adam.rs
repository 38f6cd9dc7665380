//! Adam along the basis `V`, as in SOAP (Vyas et al., 2024), and with a factored second moment in the residual.
//!
//! ```text
//! P = M / size(G)
//! R = clip(M V / rms(G V), -1, 1) V' + sqrt(1 - k / L) (M - M V V') / size(G - G V V')
//! s = clip((mean(P^2) - noise) / (STEADY (1 - noise)), 0, 1)
//! X = R + s (P - R)
//! ```
//!
//! A gradient that keeps its direction is signal, which `R` would turn down. So `R` gives way to the *plain* update
//! `P` as far as the gradient is steady.

use nys_kernels::Source::{Number, Of, Product, Take};
use nys_kernels::{Lane, Machine, Output, Side, formula};

use super::factored::{factor, long_scales, short_scales};
use super::field::Extent::{Long, One, Short, SubspaceRank};
use super::field::{Field, state};
use super::gradient::{ScaledGradient, Update, number_or_one};
use super::momentum::{Momentum, Nesterov};
use crate::optimizers::kron::plan::Plan;

/// A matrix gets the plain update whole once this share of its gradient's squared norm is steady. At 1, the
/// tests' forecaster can fail at a high learning rate.
const STEADY: f64 = 0.5;
/// The residual counts as having at least this share of the gradient's squares. Less is the rounding of `V`.
const LEAST_RESIDUAL: f64 = 1e-8;
/// The same where the momentum is in bf16: the square of its relative rounding, `2^-8`.
const LEAST_BF16_RESIDUAL: f64 = 1.5e-5;
/// Where an entry `p` of `P` is much smaller than this, that of `R` is no longer than `p`. So a weight stops when
/// its own momentum dies, as a pruned one's does. The limit, `p + p^2 / FADED`, hardly touches live entries, which
/// are about 0.3.
const FADED: f64 = 1e-3;
/// With a low `beta_2` the second moment can vanish before the momentum. This limit on the entries of `P` keeps
/// their squares finite then.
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
        last_steadiness: Field::gauge("last_steadiness"),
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
        let last_steadiness = machine.zeros([1, 1]);
        Self { gradient_short, gradient_long, residual_short, residual_long, rotated_moment, last_steadiness }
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

    /// Adds `gradient` to the momentum and the second moments, and returns `X`. `squared_norms` are those of its
    /// unscaled rows.
    pub fn update(
        &mut self,
        machine: &impl Machine<Matrix = T>,
        plan: &Plan,
        gradient: ScaledGradient<T>,
        squared_norms: T,
        v: &T,
        momentum: &mut Momentum<T>,
    ) -> Update<T>
    where
        T: Clone,
    {
        let (sides, nesterov) = (plan.sides, Nesterov::new(plan));
        let scale = || number_or_one(&gradient.scale);
        let unscaled_gv = machine.project(&gradient.entries, v, sides.long);
        let plain_short = short_scales(machine, plan, &mut self.gradient_short, squared_norms, scale(), 1.0);

        // One pass finds `M`, and the sums of squares that the factored moments and the steadiness need.
        let least_residual = if plan.rounding.state_in_bf16 { LEAST_BF16_RESIDUAL } else { LEAST_RESIDUAL };
        let [by_short, by_long] = [Output::Sums(sides.short), Output::Sums(sides.long)];
        let [m, gradient_sums, plain_sums, residual_short_sums, residual_long_sums] = machine.sweep(
            [&mut momentum.sum],
            [
                Take(gradient.entries),
                sides.product(&unscaled_gv, v),
                scale(),
                sides.each_short(&plain_short.scales),
            ],
            [Output::Entries, by_long, by_long, by_short, by_long],
            formula!(|[sum], [entry, in_subspace, scale, short_scale]| {
                let (g, gvv) = (entry * scale, in_subspace * scale);
                let [sum, m] = nesterov.add(sum, g);
                let residual_square = (g - gvv).square() + g.square() * least_residual;
                ([sum], [m, g.square(), (m * short_scale).square(), residual_square, residual_square])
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
        let steadiness = steadiness(machine, plan, &plain_sums, &plain_long);

        let mv = machine.project(&m, v, sides.long);
        let (decay, epsilon) = (plan.second_moment, plan.sum_epsilon);
        let root_count = decay.count.sqrt();
        let [adam_along_v] = machine.sweep(
            [&mut self.rotated_moment],
            [Take(unscaled_gv), Of(&mv), scale()],
            [Output::Entries],
            formula!(|[moment], [unscaled_gv, mv, scale]| {
                let moment = decay.add(moment, (unscaled_gv * scale).square());
                ([moment], [(mv * root_count / (moment.sqrt() + epsilon)).clamp(-1.0, 1.0)])
            }),
        );

        let read = [
            Take(m),
            sides.product(&adam_along_v, v),
            sides.product(&mv, v),
            sides.product(&residual_short.scales, &residual_long),
            sides.product(&plain_short.scales, &plain_long),
            Of(&steadiness),
        ];
        let [entries, squared_norm] = machine.sweep(
            [],
            read,
            [Output::Entries, Output::Total],
            formula!(|[], [m, adam, mvv, residual_scale, plain_scale, s]| {
                let p = (m * plain_scale).clamp(-LARGEST_PLAIN, LARGEST_PLAIN);
                let r = adam + (m - mvv) * residual_scale;
                let x = r.limited(1.0, p * (p.abs() * (1.0 / FADED) + 1.0)).towards(p, s);
                ([], [x, x.square()])
            }),
        );
        self.last_steadiness = steadiness.clone();
        Update { entries, squared_norm, steadiness }
    }
}

/// `s`. The mean of `P^2` is 1 if gradients never change, and `noise` if they are pure noise.
///
/// `sums` holds the sums of `P^2` along the long side, before that side's `scales`.
fn steadiness<M: Machine>(machine: &M, plan: &Plan, sums: &M::Matrix, scales: &M::Matrix) -> M::Matrix {
    let beta = plan.beta_1;
    let noise = (1.0 - beta).powi(2) * ((1.0 + beta).powi(2) + beta.powi(4) / (1.0 - beta * beta));
    let slope = 1.0 / (STEADY * (1.0 - noise)).max(f32::EPSILON.into());
    let per_entry = 1.0 / plan.sides.entries();
    let total =
        machine.sum(Output::Total, [Of(sums), Of(scales)], formula!(|[sum, scale]| sum * scale.square()));
    machine.map([Take(total)], formula!(|[total]| ((total * per_entry + -noise) * slope).clamp(0.0, 1.0)))
}
