//! Coordinate ascent in the dual, one row at a time (Hsieh et al., 2008; Yu, Huang and Lin, 2011).
//!
//! Each row has a slope `a`, and the weights are `-sum(share * a * x) / l2`. An update sets one row's slope to
//! that of its loss, at the score that the update itself leads to. It needs few passes where rows have little
//! in common, as in text.
//!
//! An intercept acts as one more feature, whose penalty draws it to where the last pass left it.

use nys_core::internal::threads;
use nys_core::{Result, Seed};
use nys_optim::Stop;

use super::progress::{Progress, Stall};
use crate::data::features::row_access::RowAccess;
use crate::loss::LinearLoss;
use crate::math::vectors::inner;
use crate::objective::duality_gap::{excess_bound, relative_gap};
use crate::objective::mean_loss::{ModelWeights, Problem};

/// An epoch ends with a proof of the gap, which costs a pass. It ends when that should succeed, or after this
/// many passes.
const LONGEST_EPOCH: u64 = 16;
/// Such an epoch is slow if it shrinks a pass's movement by less than this factor. The squared hinge gets more
/// patience, as its kinks slow Newton's method too.
const LEAST_GAIN: f64 = 5.0;
const LEAST_HINGE_GAIN: f64 = 1.2;
/// Epochs without progress after which it has stalled.
const PATIENCE: usize = 3;
/// The intercept's feature, squared, over a row's mean squared length. Chosen by hand on text.
const INTERCEPT_FEATURE: f64 = 0.05;
/// Under a strong penalty it is at least this many times the strength, or a rare class's intercept would crawl.
const LEAST_INTERCEPT_GAIN: f64 = 30.0;
/// Before the first proof, the objective is taken for this many times the penalty.
const OBJECTIVE_PER_PENALTY: f64 = 2.0;
/// A logistic update is done when Newton's method moves the margin by less than this.
const SHORT_MOVE: f64 = 0.3;
const MOST_ITERATIONS: usize = 60;

/// What carries over from one l2 strength to the next.
pub(super) struct Dual {
    /// Those that have a share, in the order of the last pass.
    rows: Vec<Row>,
    model: ModelWeights,
    /// The strength at which the slopes give these weights.
    l2: f64,
    /// The square of the intercept's feature, if there is an intercept.
    intercept_feature: Option<f64>,
    passes: u64,
    /// The gap's excess over a pass's movement, at the last proof.
    excess_per_movement: f64,
}

#[derive(Clone, Copy)]
struct Row {
    index: usize,
    target: f64,
    share: f64,
    squared_length: f64,
    slope: f64,
    /// For the logistic loss, the margin at which it has that slope; NaN if that is unknown.
    margin: f64,
}

impl Dual {
    /// Starts from slopes of zero.
    pub fn new(problem: &Problem, l2: f64) -> Result<Self> {
        let lengths = threads::alone(|| problem.features().row_norms())?;
        let mean_length = lengths.iter().sum::<f64>() / lengths.len() as f64;
        let intercept_feature = problem.intercept.then_some(INTERCEPT_FEATURE * mean_length);
        let row = |(row, length): (usize, f64)| Row {
            index: row,
            target: problem.targets[row],
            share: problem.share(row),
            squared_length: length,
            slope: 0.0,
            margin: f64::NAN,
        };
        let rows = lengths.into_iter().enumerate().map(row).filter(|row| row.share > 0.0).collect();
        Ok(Self { rows, model: problem.zeros(), l2, intercept_feature, passes: 0, excess_per_movement: 1.0 })
    }

    /// If it `may_give_up`, it stalls as soon as it is slow, to make way for another solver.
    pub fn minimise(
        &mut self,
        problem: &Problem,
        rows: &dyn RowAccess,
        seed: Seed,
        may_give_up: bool,
        progress: &mut Progress,
    ) -> Result<ModelWeights> {
        let (l2, mut stall) = (progress.l2, Stall::new(PATIENCE));
        self.change_l2(l2);
        let least_gain = if problem.loss == LinearLoss::SquaredHinge { LEAST_HINGE_GAIN } else { LEAST_GAIN };
        let (mut objective, mut last_movement) = (None, f64::INFINITY);
        loop {
            let (mut movement, first_pass) = (0.0, self.passes);
            for _ in 0..LONGEST_EPOCH {
                movement = self.pass(problem.loss, rows, seed);
                progress.report.evaluations.batch += problem.rows();
                let guess =
                    || OBJECTIVE_PER_PENALTY * 0.5 * l2 * inner(&self.model.weights, &self.model.weights);
                let sought = progress.tolerance * objective.unwrap_or_else(guess);
                if self.excess_per_movement * movement <= sought || !movement.is_finite() {
                    break;
                }
            }
            let point = threads::alone(|| problem.evaluate(self.model.clone()))?;
            progress.report.evaluations.full += 1;
            let (value, excess) = (point.objective(l2), excess_bound(problem, &point, l2));
            objective = Some(value);
            self.excess_per_movement = if movement > 0.0 { excess / movement } else { 1.0 };
            let gain = std::mem::replace(&mut last_movement, movement) / movement;
            let is_slow = may_give_up && self.passes - first_pass == LONGEST_EPOCH && gain < least_gain;
            let stop = if is_slow || !value.is_finite() {
                Some(Stop::Stalled)
            } else {
                stall.observe(value, excess)
            };
            if progress.end_epoch(value, Some(relative_gap(value, excess)), stop) {
                return Ok(point.model);
            }
            progress.note(value, point.model);
        }
    }

    /// As the strength falls, slopes shrink and weights grow. Each takes half of the change, by its logarithm.
    fn change_l2(&mut self, l2: f64) {
        let ratio = l2 / std::mem::replace(&mut self.l2, l2);
        if ratio != 1.0 {
            let shrink = ratio.sqrt().min(1.0);
            self.model.weights.iter_mut().for_each(|weight| *weight *= shrink / ratio);
            for row in &mut self.rows {
                row.slope *= shrink;
                row.margin = f64::NAN;
            }
        }
    }

    /// Updates every row once, in random order. Returns how far that moved the weights: a measure of the gap.
    fn pass(&mut self, loss: LinearLoss, rows: &dyn RowAccess, seed: Seed) -> f64 {
        let count = self.rows.len();
        self.rows = seed.child(self.passes).choose(count, count).iter().map(|&at| self.rows[at]).collect();
        let order: Vec<usize> = self.rows.iter().map(|row| row.index).collect();
        self.passes += 1;
        let (inverse_l2, mut movement) = (self.l2.recip(), 0.0);
        let intercept_gain =
            self.intercept_feature.map_or(0.0, |feature| (feature * inverse_l2).max(LEAST_INTERCEPT_GAIN));
        let imbalance: f64 = self.rows.iter().map(|row| row.share * row.slope).sum();
        let intercept = &mut self.model.intercepts[0];
        *intercept -= intercept_gain * imbalance;
        rows.descend(&order, &mut self.model.weights, &mut |at, score| {
            let row = &mut self.rows[at];
            let before = row.slope;
            let reach = row.share * (row.squared_length * inverse_l2 + intercept_gain);
            row.update(loss, score + *intercept, reach);
            let change = row.share * (row.slope - before);
            movement += change * (row.slope - before) * reach;
            *intercept -= intercept_gain * change;
            -change * inverse_l2
        });
        movement
    }
}

impl Row {
    /// Solves `slope = loss'(score - reach * (slope - old slope))`.
    #[inline(always)]
    fn update(&mut self, loss: LinearLoss, score: f64, reach: f64) {
        // The score if this row had no slope.
        let free_score = score + reach * self.slope;
        self.slope = match loss {
            LinearLoss::Logistic => -self.target * self.logistic_chance(self.target * free_score, reach),
            LinearLoss::SquaredHinge => {
                -self.target * (1.0 - self.target * free_score).max(0.0) / (0.5 + reach)
            }
            LinearLoss::LeastSquares | LinearLoss::Softmax => (free_score - self.target) / (1.0 + reach),
        };
    }

    /// The chance `p` of the wrong class at the margin `free_margin + reach * p`, by Newton's method within an
    /// interval. The last update's margin and chance give its first step for free.
    #[inline(always)]
    fn logistic_chance(&mut self, free_margin: f64, reach: f64) -> f64 {
        let chance_at = |margin: f64| 1.0 / (1.0 + margin.exp());
        let mut chance = self.slope.abs();
        if self.margin.is_nan() {
            self.margin = free_margin + reach * chance;
            chance = chance_at(self.margin);
        }
        let (mut low, mut high) = (free_margin, free_margin + reach);
        for iteration in 0..MOST_ITERATIONS {
            let excess = self.margin - free_margin - reach * chance;
            if excess > 0.0 {
                high = high.min(self.margin)
            } else {
                low = low.max(self.margin)
            }
            let newton = self.margin - excess / (1.0 + reach * chance * (1.0 - chance));
            // Newton's method can swing between the two flat ends, so every fourth step halves the interval.
            let is_sound = (low..=high).contains(&newton) && iteration % 4 != 3;
            let next = if is_sound { newton } else { 0.5 * (low + high) };
            let moved = (next - std::mem::replace(&mut self.margin, next)).abs();
            chance = chance_at(next);
            if is_sound && moved < SHORT_MOVE {
                break;
            }
        }
        chance
    }
}
