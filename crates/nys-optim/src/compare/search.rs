//! The searches of `nys-lab race`: for a learning rate, and for the steps that reach a loss. `Compare` shares the first.

use std::ops::RangeInclusive;

/// The search for a rate gives up after this many doublings or halvings.
const MOST_DOUBLINGS: usize = 10;
/// Each run on the ladder has this share of the steps of the one above it.
const RUNG: f64 = std::f64::consts::FRAC_1_SQRT_2;
/// The ladder ends at a 16th of the whole run.
pub const LOWEST_RUNG: i32 = 8;
/// In the race, all optimizers but AdamW start on this rung: half of the whole run.
pub const FIRST_RUNG: i32 = 2;
/// The seeds that a loss is the median of.
pub const SEEDS: u64 = 3;

/// The steps on `rung`. Rung 0 is the `whole` run, and higher numbers are shorter runs.
pub fn steps_at(whole: usize, rung: i32) -> usize {
    ((whole as f64 * RUNG.powi(rung)).round() as usize).max(1)
}

/// Halves or doubles `rate` until neither lowers the `loss`, which is asked for some rates more than once.
/// A run that diverges has a loss of `f64::MAX` or more.
pub fn tune_rate<E>(mut rate: f64, mut loss: impl FnMut(f64) -> Result<f64, E>) -> Result<f64, E> {
    for _ in 0..MOST_DOUBLINGS {
        let own = loss(rate)?;
        // Where a learning rate diverges, a higher one is not worth a run.
        if own >= f64::MAX || loss(rate / 2.0)? < own {
            rate /= 2.0;
        } else if loss(rate * 2.0)? < own {
            rate *= 2.0;
        } else {
            break;
        }
    }
    Ok(rate)
}

/// The median losses of whole runs of several lengths, and where they cross a target.
#[derive(Debug, Clone)]
pub struct Ladder {
    target: f64,
    first: i32,
    rungs: RangeInclusive<i32>,
    losses: Vec<f64>,
}

impl Ladder {
    /// A ladder that starts on the rung `first`, and stays within `rungs`.
    pub fn new(target: f64, first: i32, rungs: RangeInclusive<i32>) -> Self {
        Self { target, first, rungs, losses: Vec::new() }
    }

    /// The rung to measure next. It is `None` once two neighbours lie on either side of the target, or at an end.
    pub fn next_rung(&self) -> Option<i32> {
        let Some(&first) = self.losses.first() else { return Some(self.first) };
        let direction = if first <= self.target { 1 } else { -1 };
        let rung = self.first + direction * self.losses.len() as i32;
        (!self.has_crossed() && self.rungs.contains(&rung)).then_some(rung)
    }

    /// Notes the loss on the rung that [`next_rung`](Self::next_rung) named.
    pub fn push(&mut self, loss: f64) {
        self.losses.push(loss);
    }

    /// Whether the last two rungs lie on either side of the target.
    pub fn has_crossed(&self) -> bool {
        matches!(self.losses[..], [.., before, last] if (before <= self.target) != (last <= self.target))
    }

    /// What it costs to reach the target, given the `costs` of the rungs so far, or `None` if no rung does.
    ///
    /// Between two rungs the loss is taken to fall in a straight line, which overstates the cost when the true
    /// curve sags.
    pub fn cost(&self, costs: &[f64]) -> Option<f64> {
        match (&self.losses[..], costs) {
            (&[.., before, last], &[.., cost_before, last_cost]) if self.has_crossed() => {
                let mut ends = [(before, cost_before), (last, last_cost)];
                ends.sort_by(|a, b| a.0.total_cmp(&b.0));
                let [(below, dear), (above, cheap)] = ends;
                Some(dear + (cheap - dear) * (self.target - below) / (above - below))
            }
            (&[.., last], &[.., cost]) if last <= self.target => Some(cost),
            _ => None,
        }
    }
}
