//! The best multiple of a step, from the rows' scores alone: it reads no features.

use crate::loss::hessian_times;
use crate::math::vectors::{combined, inner};
use crate::objective::mean_loss::{Problem, RowLoss};

/// The search ends when this share of the first slope is left.
const FLAT_ENOUGH: f64 = 1e-3;
const MOST_TRIALS: usize = 60;
/// While the best multiple is not enclosed, a trial is this many times as long, or as short, as the last.
const GROWTH: f64 = 8.0;

/// The objective along a line.
pub(super) struct Line<'a> {
    pub problem: &'a Problem,
    pub l2: f64,
    /// The weights and the scores at the start, and how a whole step changes them.
    pub weights: (&'a [f64], &'a [f64]),
    pub scores: (&'a [f64], &'a [f64]),
}

impl Line<'_> {
    /// The multiple, up to `longest`, at which the objective is least, by Newton's method within a shrinking
    /// interval. The objective falls at `first_slope` at the start.
    pub fn minimise(&self, first_slope: f64, longest: f64) -> f64 {
        let (mut low, mut high, mut trial) = (0.0, f64::INFINITY, 1.0);
        for _ in 0..MOST_TRIALS {
            let (slope, curvature) = self.derivatives(trial);
            if slope.abs() <= FLAT_ENOUGH * first_slope.abs() || slope < 0.0 && trial >= longest {
                return trial;
            }
            *(if slope < 0.0 { &mut low } else { &mut high }) = trial;
            let newton = trial - slope / curvature;
            let fallback = match (low > 0.0, high.is_finite()) {
                (true, true) => 0.5 * (low + high),
                (true, false) => low * GROWTH,
                (false, _) => high / GROWTH,
            };
            trial = if low < newton && newton < high { newton } else { fallback }.min(longest);
        }
        low
    }

    fn derivatives(&self, multiple: f64) -> (f64, f64) {
        let ((weights, step), (scores, changes)) = (self.weights, self.scores);
        let mut curvature = self.l2 * inner(step, step);
        let mut slope = self.l2 * inner(weights, step) + multiple * curvature;
        let mut bent = vec![0.0; self.problem.outputs];
        self.problem.for_each_row(&combined(scores, changes, multiple), |found| {
            let RowLoss { row, share, slopes, hessian_terms, .. } = found;
            let change = &changes[row * slopes.len()..][..slopes.len()];
            hessian_times(hessian_terms, share, change, &mut bent);
            for ((change, own_slope), bent) in change.iter().zip(slopes).zip(&bent) {
                slope += share * own_slope * change;
                curvature += bent * change;
            }
        });
        (slope, curvature)
    }
}
