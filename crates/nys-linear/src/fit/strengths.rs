//! The l2 strengths that a search tries by itself, and when it may leave the weakest out.
//!
//! A penalty holds a column's weight near zero until it falls to about that column's variance. With columns in
//! different units, the held-out loss can therefore rise and then fall again, decades later.

use crate::error::Result;
use crate::objective::mean_loss::{ModelWeights, Problem, RowLoss};

/// Strengths in a factor of ten.
const STRENGTHS_A_DECADE: f64 = 2.0;
/// The strengths reach this many decades below each column's variance. There, the penalty costs a fit without
/// noise eight digits of that column's weight at most.
const DEPTH: f64 = 8.0;
/// There are at least this many strengths, and at most the second figure.
const FEWEST_STRENGTHS: usize = 20;
pub(crate) const MOST_STRENGTHS: usize = 200;
/// A variance below this share of the mean square is the rounding of a constant column.
const ROUNDED_VARIANCE: f64 = 1e-14;

/// Data is small if a pass takes up to this many rough nanoseconds. Every strength is then tried.
const SMALL_PASS: f64 = 5e5;
/// A search may end after this many strengths in a row whose loss is above the best by the second figure's share.
const PATIENCE: usize = 2;
const CLEAR_RISE: f64 = 2e-3;
/// It goes on if columns promise to win back this share of the rise. A promise takes each column alone, and so
/// can be too low.
const WORTHWHILE: f64 = 0.25;

/// The scales of a problem's columns.
pub(crate) struct Scales {
    /// Each column that varies, after its variance, largest first. Without an intercept, that is its mean square.
    variances: Vec<(f64, usize)>,
}

impl Scales {
    pub fn of(problem: &Problem) -> Result<Self> {
        let (means, squares) = problem.features().moments()?;
        let variance = |column: usize| {
            let variance = squares[column] - if problem.intercept { means[column].powi(2) } else { 0.0 };
            (variance.is_normal() && variance > ROUNDED_VARIANCE * squares[column])
                .then_some((variance, column))
        };
        let mut variances: Vec<(f64, usize)> = (0..problem.columns()).filter_map(variance).collect();
        variances.sort_by(|a, b| b.0.total_cmp(&a.0));
        Ok(Self { variances })
    }

    /// Falling strengths. Each column gets those from the total variance of it and all smaller ones, which lets
    /// their weights do little, down to [`DEPTH`].
    pub fn strengths(&self) -> Vec<f64> {
        // A step stands for the strength `10^(step / STRENGTHS_A_DECADE)`. These rise.
        let mut steps: Vec<i32> = Vec::new();
        let mut total = 0.0;
        for &(variance, _) in self.variances.iter().rev() {
            total = (total + variance).min(f64::MAX / 10.0);
            // From a power of ten, every other strength is a round number.
            let highest = (total.log10().round() * STRENGTHS_A_DECADE) as i32;
            let lowest = ((variance.log10() - DEPTH) * STRENGTHS_A_DECADE).ceil() as i32;
            steps.extend(steps.last().map_or(lowest, |&last| lowest.max(last + 1))..=highest);
        }
        steps.reverse();
        while steps.len() < FEWEST_STRENGTHS {
            steps.push(steps.last().map_or(0, |last| last - 1));
        }
        let thinned = steps.iter().step_by(steps.len().div_ceil(MOST_STRENGTHS));
        thinned.map(|&step| 10f64.powf(f64::from(step) / STRENGTHS_A_DECADE)).collect()
    }

    /// Whether a search may end after these held-out `losses`. `model` is the last fit to a fold's `problem`.
    pub fn is_search_over(&self, losses: &[f64], problem: &Problem, model: ModelWeights) -> Result<bool> {
        let best = losses.iter().copied().fold(f64::INFINITY, f64::min);
        let risen = losses.iter().rev().take_while(|&&loss| loss > best * (1.0 + CLEAR_RISE)).count();
        if risen < PATIENCE || problem.pass_cost() <= SMALL_PASS {
            return Ok(false);
        }
        let rise = losses[losses.len() - 1] - best;
        Ok(self.promise(problem, model)? < WORTHWHILE * rise)
    }

    /// How far the held-out loss could still fall, as weaker penalties free the columns in turn.
    ///
    /// Freeing a column lowers the training loss by its gradient squared over twice its curvature. By Akaike's
    /// criterion, the held-out loss falls by that less twice what noise alone would give.
    fn promise(&self, problem: &Problem, model: ModelWeights) -> Result<f64> {
        let point = problem.evaluate(model)?;
        // For each output and a column of unit variance: the curvature, and the gradient's variance under noise.
        let (mut curvatures, mut noises) = (vec![0.0; problem.outputs], vec![0.0; problem.outputs]);
        problem.for_each_row(&point.scores, |RowLoss { share, slopes, hessian_terms, .. }| {
            for (output, (slope, term)) in slopes.iter().zip(hessian_terms).enumerate() {
                curvatures[output] += share * if problem.outputs > 1 { term * (1.0 - term) } else { *term };
                noises[output] += (share * slope).powi(2);
            }
        });
        // The largest sum over a run of columns.
        let (mut largest, mut run) = (0.0f64, 0.0f64);
        for &(variance, column) in &self.variances {
            let gain = |output: usize| {
                let gradient = point.gradient.weights[output * problem.columns() + column];
                (gradient * gradient / variance - 2.0 * noises[output]) / (2.0 * curvatures[output])
            };
            run = (run + (0..problem.outputs).map(gain).sum::<f64>()).max(0.0);
            largest = largest.max(run);
        }
        Ok(largest)
    }
}
