//! Moving a matrix's weights.
//!
//! ```text
//! weights -= learning rate * clip(E + s P, -c, c)
//! ```

use nys_kernels::Source::{Of, Take};
use nys_kernels::{Lane, Machine, formula};

use super::adam::Adam;
use super::gradient::{Boldness, Plain, Whitened, number_or_one};
use super::momentum::Momentum;
use crate::optimizers::kron::plan::Plan;

/// Decays `weights`, and moves them. With AMSGrad, each entry's step is shortened as Adam's is.
pub fn apply<M: Machine>(
    machine: &M,
    plan: &Plan,
    weights: &mut M::Matrix,
    (e, p): (Whitened<M::Matrix>, Plain<M::Matrix>),
    boldness: Boldness<M::Matrix>,
    (momentum, adam): (&Momentum<M::Matrix>, &Adam<Option<M::Matrix>>),
) {
    let Plan { learning_rate, weights_kept, sides, .. } = *plan;
    let damping = adam.damping(machine, plan);
    let to_mean = 1.0 / plan.momentum.count;
    let short_scales = machine
        .map([Take(p.short_scales), Of(&boldness.plain_share)], formula!(|[scale, s]| scale * s * to_mean));
    let read = [
        Of(&e.x),
        Whitened::correction(&e.correction, sides),
        number_or_one(&e.rescale),
        Of(&momentum.sum),
        sides.product(&short_scales, &p.long_scales),
        number_or_one(&damping),
        Of(&boldness.largest_entry),
    ];
    machine.update(
        weights,
        read,
        formula!(|weight, [x, correction, rescale, sum, plain_scale, damping, c]| {
            let step = Whitened::<()>::entry(x, correction, rescale) + sum * plain_scale;
            weight * weights_kept - (step * damping).limited(1.0, c) * learning_rate
        }),
    );
}
