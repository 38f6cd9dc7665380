//! Cautious weight decay. The usual kind is part of the pass that moves the weights.

use nys_kernels::Source::Of;
use nys_kernels::{Lane, Machine, formula};

use super::gradient::ScaledGradient;
use super::momentum::Momentum;
use crate::optimizers::kron::plan::Plan;

/// If it is on, decays the weights that have the sign of the momentum once that has taken `gradient`.
pub fn cautiously<M: Machine>(
    machine: &M,
    plan: &Plan,
    weights: &mut M::Matrix,
    momentum: &Momentum<M::Matrix>,
    gradient: &ScaledGradient<M::Matrix>,
) {
    let Some(share) = plan.cautious_decay else { return };
    let decay = plan.momentum;
    machine.update(
        weights,
        [Of(&momentum.sum), Of(&gradient.entries), gradient.scale()],
        formula!(|weight, [sum, entry, scale]| {
            let differs = (weight.is_below(0.0) - decay.add(sum, entry * scale).is_below(0.0)).abs();
            weight - weight * differs.complement() * share
        }),
    );
}
