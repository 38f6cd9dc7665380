//! Clipping a matrix's gradient when it is far larger than those before it.
//!
//! ```text
//! kept = min(|G|^2, LARGEST_GROWTH usual)
//! G = G sqrt(kept / |G|^2)
//! usual = the running mean of kept
//! ```
//!
//! One such spike would fill the second moments. For hundreds of steps the update would then be tiny, and its
//! shape would be that of the spike.

use nys_kernels::Source::Take;
use nys_kernels::{Lane, Machine, Output, formula};

use super::field::Extent::One;
use super::field::{Field, state};
use super::gradient::ScaledGradient;
use crate::optimizers::kron::constants::TINY;
use crate::optimizers::kron::plan::Plan;

/// A gradient counts as having at most this many times the usual squared norm. At 16, the tests'
/// forecaster keeps less of its lead at a high learning rate.
const LARGEST_GROWTH: f64 = 4.0;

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
        squared_norm: T,
    ) -> ScaledGradient<T> {
        // Gradients below `epsilon` take hardly any step, so none is clipped to less.
        let floor = plan.epsilon.powi(2) * plan.sides.entries();
        let weight = 1.0 / plan.second_moment.count;
        let [scale] = machine.sweep(
            [&mut self.usual_squared_norm],
            [Take(squared_norm)],
            [Output::Entries],
            formula!(|[usual], [found]| {
                let is_first = usual.is_below(TINY);
                let kept = found.min((usual + floor) * LARGEST_GROWTH).max(found * is_first);
                let share = (found.is_below(TINY).complement() * weight).max(is_first);
                ([usual.towards(kept, share)], [(kept / found.at_least(TINY)).sqrt()])
            }),
        );
        ScaledGradient { entries, scale: Some(scale) }
    }
}
