//! Telling whether a matrix's gradients come in bursts, as with rare labels or in an instability.
//!
//! ```text
//! excess = mean(max(0, |G|^2 - 2 mean(|G|^2))) / mean(|G|^2), with means over the last twenty steps or so
//! b = clip((excess - CALM) / (BURSTY - CALM), 0, 1)^2
//! ```
//!
//! After a rare event the update is that one event, of low rank. Spectral clipping would count it for less than the
//! many small gradients beside it, and so change what training converges to. So it gives way as `b` rises.

use nys_kernels::Source::Of;
use nys_kernels::{Lane, Machine, Output, formula};

use super::field::Extent::One;
use super::field::{Field, state};
use super::gradient::ScaledGradient;
use crate::optimizers::kron::constants::TINY;

/// A step's share of the means. They then look back twice as far as the momentum.
const SHARE: f64 = 0.05;
/// Squared norms that vary as two normal numbers' do have an excess of 0.14. If one step in four has all the gradient,
/// it is 0.5. On the race's `rare-labels`, limits from 0.1 to 0.55 do alike.
const CALM: f64 = 0.2;
const BURSTY: f64 = 0.45;

state! {
    /// A gradient of zero joins neither mean.
    Bursts {
        mean_excess: Field::non_negative("recent_excess", [One, One]).zero_if_absent(),
        mean_squared_norm: Field::non_negative("recent_squared_norm", [One, One]).zero_if_absent(),
    }
}

impl<T> Bursts<T> {
    pub fn new(machine: &impl Machine<Matrix = T>) -> Self {
        Self { mean_excess: machine.zeros([1, 1]), mean_squared_norm: machine.zeros([1, 1]) }
    }

    /// Adds a `gradient` whose unscaled entries have this `squared_norm`, and returns `b`.
    pub fn observe(
        &mut self,
        machine: &impl Machine<Matrix = T>,
        gradient: &ScaledGradient<T>,
        squared_norm: &T,
    ) -> T {
        let [burstiness] = machine.sweep(
            [&mut self.mean_excess, &mut self.mean_squared_norm],
            [Of(squared_norm), gradient.scale()],
            [Output::Entries],
            formula!(|[excess, mean], [unscaled, scale]| {
                let square = unscaled * scale * scale;
                let mean = mean.max(square * mean.is_below(TINY));
                let share = square.is_below(TINY).complement() * SHARE;
                let excess = excess.towards((square - mean * 2.0).at_least(0.0), share).flushed(TINY);
                let mean = mean.towards(square, share);
                let ramp = (excess / (mean + TINY) + -CALM) * (1.0 / (BURSTY - CALM));
                ([excess, mean], [ramp.clamp(0.0, 1.0).square()])
            }),
        );
        burstiness
    }
}
