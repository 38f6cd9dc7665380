//! Clipping a matrix's gradient when it is far larger than those before it.
//!
//! ```text
//! growth = max(LEAST_GROWTH, half the steps so far), but LEAST_GROWTH while the persistence is below -1
//! G = G sqrt(min(1, min(growth, LARGEST_GROWTH) usual / |G|^2))
//! usual = the running mean of min(|G|^2, growth usual)
//! ```
//!
//! One such spike would fill the second moments. For hundreds of steps the update would then be tiny, and its
//! shape would be that of the spike. But to clip a rare event would change what training converges to. So only a
//! gradient that grows while it swings against the momentum, as in an instability, is clipped hard.

use nys_kernels::Source::Of;
use nys_kernels::{Lane, Machine, Output, formula};

use super::field::Extent::One;
use super::field::{Field, state};
use super::gradient::ScaledGradient;
use super::persistence::Persistence;
use crate::optimizers::kron::constants::TINY;
use crate::optimizers::kron::plan::Plan;

/// A gradient counts as having at most this many times the usual squared norm. An event that comes once in a hundred
/// steps, or more often, is then left whole.
const LARGEST_GROWTH: f64 = 100.0;
/// Until then it counts for at most this share of all earlier ones. At 1, the tests' forecaster can fail at a high
/// learning rate.
const SHARE_OF_HISTORY: f64 = 0.5;
/// The limit in a swing, and in the first steps. At 16, the tests' forecaster keeps less of its lead at a high learning rate.
const LEAST_GROWTH: f64 = 4.0;

state! {
    Spikes {
        /// A gradient of zero does not join it. So a matrix that seldom has a gradient is held to its own.
        usual_squared_norm: Field::non_negative("usual_energy", [One, One]),
    }
}

impl<T> Spikes<T> {
    pub fn clip(
        &mut self,
        machine: &impl Machine<Matrix = T>,
        plan: &Plan,
        entries: T,
        squared_norm: &T,
        persistence: &Persistence<T>,
    ) -> ScaledGradient<T> {
        // Gradients below `epsilon` take hardly any step, so none is clipped to less.
        let floor = plan.epsilon.powi(2) * plan.sides.entries();
        let count = plan.second_moment.count;
        let calm_growth = (count * SHARE_OF_HISTORY).max(LEAST_GROWTH);
        let [scale] = machine.sweep(
            [&mut self.usual_squared_norm],
            [Of(squared_norm), Of(&persistence.agreement), Of(&persistence.momentum_squared_norm)],
            [Output::Entries],
            formula!(|[usual], [found, agreement, norm]| {
                let (is_first, swings) = (usual.is_below(TINY), (agreement + norm).is_below(0.0));
                let growth = (swings.complement() * calm_growth).at_least(LEAST_GROWTH);
                let counted = found.min((usual + floor) * growth).max(found * is_first);
                let share = (found.is_below(TINY).complement() * (1.0 / count)).max(is_first);
                let kept = counted.min((usual + floor) * LARGEST_GROWTH).max(found * is_first);
                ([usual.towards(counted, share)], [(kept / found.at_least(TINY)).sqrt()])
            }),
        );
        ScaledGradient { entries, scale: Some(scale) }
    }
}
