//! The dense stage: a few of Muon's Newton-Schulz iterations (Jordan et al., 2024), which move all singular values of
//! `E` towards each other.
//!
//! ```text
//! E = E / an upper bound on its largest singular value
//! E = a E + (b E E' + c (E E')^2) E                        in each iteration
//! E = E, rescaled to the norm of X
//! ```
//!
//! Muon starts from the Frobenius norm. Here the largest singular values are clipped already, and the bound is close.
//! So fewer iterations do.

use nys_kernels::Factor::{Plain, Transposed};
use nys_kernels::Source::{Of, Take};
use nys_kernels::{Lane, Machine, Output, Side, formula};

use super::gradient::{Whitened, number_or_one};
use crate::optimizers::kron::constants::TINY;
use crate::optimizers::kron::plan::Plan;

/// Muon's `a`, `b` and `c`.
const COEFFICIENTS: [f64; 3] = [3.4445, -4.775, 2.0315];
/// The iteration keeps singular values of up to this size from growing beyond it.
const LARGEST_STABLE: f64 = 1.25;
/// A matrix with a shorter side goes without this stage. There it ruined three of twenty small tasks.
const LEAST_SHORT_SIDE: usize = 128;

/// `update` after the plan's iterations, if it has any.
pub fn whiten<M: Machine>(machine: &M, plan: &Plan, update: Whitened<M::Matrix>) -> Whitened<M::Matrix> {
    if plan.newton_schulz_steps == 0 || plan.sides.short_length < LEAST_SHORT_SIDE {
        return update;
    }
    let Whitened { x, squared_norm, correction, rescale } = update;
    let read =
        [Take(x), Whitened::correction(&correction, plan.sides), number_or_one(&rescale), Of(&squared_norm)];
    let mut e = machine.map(
        read,
        formula!(|[x, correction, rescale, squared_norm]| Whitened::<()>::entry(x, correction, rescale)
            / (squared_norm + TINY).sqrt()),
    );

    let ([a, b, c], is_wide) = (COEFFICIENTS, plan.sides.short == Side::Rows);
    for iteration in 0..plan.newton_schulz_steps {
        let gram = if is_wide {
            machine.matmul(Plain(&e), Transposed(&e))
        } else {
            machine.matmul(Transposed(&e), Plain(&e))
        };
        let square = machine.matmul(Plain(&gram), Plain(&gram));
        let scale = (iteration == 0).then(|| gram_scale(machine, &square));
        let mix = machine.map(
            [Take(gram), Take(square), number_or_one(&scale)],
            formula!(|[gram, square, scale]| (gram * b + square * scale * c) * scale),
        );
        let change = if is_wide {
            machine.matmul(Plain(&mix), Plain(&e))
        } else {
            machine.matmul(Plain(&e), Plain(&mix))
        };
        machine.update(
            &mut e,
            [Take(change), number_or_one(&scale)],
            formula!(|e, [change, scale]| (e * a + change) * scale.sqrt()),
        );
    }

    let found = machine.sum(Output::Total, [Of(&e)], formula!(|[e]| e.square()));
    let factor = machine.map(
        [Take(found), Of(&squared_norm)],
        formula!(|[found, wanted]| wanted.sqrt() / (found + TINY).sqrt()),
    );
    let x = machine.map([Take(e), Of(&factor)], formula!(|[e, factor]| e * factor));
    Whitened { x, squared_norm, correction: None, rescale: None }
}

/// What brings the Gram matrix's eigenvalues into the stable range, from its `square`. The squared norm of that is
/// the sum of their fourth powers, which is no less than that of the largest.
fn gram_scale<M: Machine>(machine: &M, square: &M::Matrix) -> M::Matrix {
    let fourth_powers = machine.sum(Output::Total, [Of(square)], formula!(|[entry]| entry.square()));
    machine.map(
        [Take(fourth_powers)],
        formula!(|[sum]| (sum + TINY).sqrt().sqrt().recip() * (LARGEST_STABLE * LARGEST_STABLE)),
    )
}
