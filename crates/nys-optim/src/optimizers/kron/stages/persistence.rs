//! How much of the momentum comes back in the next gradient: all of it in a drift, none in noise, and less than none
//! in a swing.
//!
//! ```text
//! a = the last step's mean of the gradients / size(G)
//! g = G / size(G)
//! persistence = running sum of <a, g> / running sum of <a, a>
//! s = clip(GAIN persistence, 0, 1) (1 - b), for the burstiness b
//! c = 2 - min(1, CAUTION max(b, -persistence))
//! ```
//!
//! A gradient that persists is signal, which whitening would turn down. So the step adds `s` times the plain update.
//! No entry of the step is longer than `c`.

use nys_kernels::Source::{Of, Take};
use nys_kernels::{Lane, Machine, Output, formula};

use super::field::Extent::One;
use super::field::{Field, state};
use super::gradient::Boldness;
use crate::optimizers::kron::constants::TINY;
use crate::optimizers::kron::plan::Plan;

/// The decay of both running sums, and the factor that makes their quotient a share.
pub const DECAY: f64 = 0.9;
const GAIN: f64 = 1.5;
/// No entry of `g` counts as larger. `size(G)` has not seen this gradient on the long side, so one in a column that
/// was silent could outweigh all others.
const LARGEST_TERM: f64 = 30.0;
/// The same for `a` as a sum. It keeps the squares finite, where the second moment has vanished before the momentum.
const LARGEST_SUM: f64 = 1e3;
/// No entry moves by more than this many times the learning rate. Adam's own reach 3. At 1, steps on a steady
/// gradient are a quarter shorter than Adam's.
const LARGEST_ENTRY: f64 = 2.0;
/// In a burst or a swing the limit falls to the first of these, at the slope of the second. With less caution, the
/// tests' exact quadratic has bursts of over ten times AdamW's worst loss.
const CAUTIOUS_ENTRY: f64 = 1.0;
const CAUTION: f64 = 2.0;

state! {
    Persistence {
        /// The running sums of `<a, g>`, and of `<a, a>`.
        agreement: Field::signed("agreement", [One, One]).zero_if_absent(),
        momentum_squared_norm: Field::non_negative("momentum_squared_norm", [One, One]).zero_if_absent(),
        last_share: Field::gauge("last_steadiness"),
    }
}

/// One entry's terms of the two inner products. `a` is still a sum of gradients, and not their mean.
#[inline(always)]
pub fn terms<L: Lane>(a: L, g: L) -> [L; 2] {
    let a = a.clamp(-LARGEST_SUM, LARGEST_SUM);
    [a * g.clamp(-LARGEST_TERM, LARGEST_TERM), a.square()]
}

impl<T> Persistence<T> {
    pub fn new(machine: &impl Machine<Matrix = T>) -> Self {
        let [agreement, momentum_squared_norm, last_share] = [(); 3].map(|()| machine.zeros([1, 1]));
        Self { agreement, momentum_squared_norm, last_share }
    }

    /// Adds the sums of a step's [`terms`]. `burstiness` is `b`.
    pub fn observe(
        &mut self,
        machine: &impl Machine<Matrix = T>,
        plan: &Plan,
        [product, square]: [T; 2],
        burstiness: &T,
    ) -> Boldness<T>
    where
        T: Clone,
    {
        let to_mean = 1.0 / plan.momentum.old_count.max(1.0);
        let [plain_share, largest_entry] = machine.sweep(
            [&mut self.agreement, &mut self.momentum_squared_norm],
            [Take(product), Of(&square), Of(burstiness)],
            [Output::Entries; 2],
            formula!(|[agreement, norm], [product, square, b]| {
                let agreement = (agreement * DECAY + product * to_mean).flushed(TINY);
                let norm = (norm * DECAY + square * (to_mean * to_mean)).flushed(TINY);
                let persistence = agreement.limited(1.0, norm) / (norm + TINY);
                let share = (persistence * GAIN).clamp(0.0, 1.0) * b.complement();
                let caution = (b.max(persistence * -1.0) * CAUTION).at_most(1.0);
                ([agreement, norm], [share, caution * (CAUTIOUS_ENTRY - LARGEST_ENTRY) + LARGEST_ENTRY])
            }),
        );
        self.last_share = plain_share.clone();
        Boldness { plain_share, largest_entry }
    }
}
