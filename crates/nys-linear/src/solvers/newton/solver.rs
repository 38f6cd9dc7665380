//! Newton's steps, and when they stop.

use faer::{Mat, MatRef};
use nys_optim::Stop;

use super::basis::Basis;
use super::hessian::Hessian;
use crate::error::Result;
use crate::math::vectors::{accurate_sum, inner, largest, norm};
use crate::objective::curvature_gap::{leave_out_rows, margins};
use crate::objective::duality_gap::{mean_slope, relative_gap, wrong_score_cost};
use crate::objective::mean_loss::{ModelWeights, Problem, RowLoss};
use crate::solvers::line_search::Line;
use crate::solvers::progress::{Progress, Stall};

/// Steps without progress after which it has stalled.
const PATIENCE: usize = 5;
/// The logistic and softmax losses may take this multiple of a step. Farther on, their curvature could underflow.
const LONGEST_SMOOTH_STEP: f64 = 4.0;
/// A proof may leave out more rows this many times.
const PROOF_ROUNDS: usize = 4;
/// Where not all columns are affordable, up to this many of the largest are polished.
const POLISHED_COLUMNS: usize = 32;
/// A step shows separable rows if it raises some margins by this much, and lowers none by the second share of that.
/// On such rows, Newton's step raises margins by about 1.
const SEPARATING_RISE: f64 = 0.25;
const SEPARATING_FALL: f64 = 1e-5;
/// Weights that fit the data perfectly leave scores that are off by up to this many roundings of their terms.
const PERFECT_FIT: f64 = 16.0;

/// Rough operations and bytes of one step on so many `columns`.
fn cost(problem: &Problem, columns: usize) -> (f64, f64) {
    let (rows, outputs, columns) = (problem.rows() as f64, problem.outputs as f64, columns as f64 + 1.0);
    let unknowns = (outputs - 1.0).max(1.0) * columns.min(rows);
    let (factorising, splitting) =
        ((rows * outputs + unknowns) * unknowns.powi(2), columns * columns.min(rows).powi(2));
    // The basis holds four copies of the columns for a moment, and the factorisation a dozen triangles.
    (2.0 * factorising + splitting, 8.0 * (4.0 * rows * columns + 12.0 * unknowns.powi(2)))
}

/// Rough operations of one step on all the columns, if that fits into `memory_budget`.
pub(in crate::solvers) fn whole_cost(problem: &Problem, memory_budget: u64) -> f64 {
    let (operations, bytes) = cost(problem, problem.columns());
    if bytes <= memory_budget as f64 { operations } else { f64::INFINITY }
}

pub(in crate::solvers) struct Newton<'a> {
    problem: &'a Problem,
    basis: Basis,
    /// The columns that it moves, rising.
    chosen: Vec<usize>,
}

pub(in crate::solvers) struct Verdict {
    /// With the same scores, and weights of least norm.
    pub model: ModelWeights,
    pub objective: f64,
    pub gap: f64,
    /// Whether the classes are separable.
    pub stop: Option<Stop>,
}

/// A model, as far as Newton's method needs to know it.
struct Iterate {
    model: ModelWeights,
    /// `[rows, outputs]`, to the last digit.
    scores: Vec<f64>,
    /// The largest sum of the sizes of a score's terms.
    largest_terms: f64,
    loss: f64,
    objective: f64,
    /// In the coefficients, `[width, outputs]`, and how far rounding may have moved it.
    gradient: Mat<f64>,
    gradient_errors: Mat<f64>,
}

/// Newton's step.
struct Step {
    /// `[width, outputs]`.
    coefficients: Mat<f64>,
    /// `[rows, outputs]`.
    score_changes: Vec<f64>,
    decrement: f64,
    /// The decrement with its rounding, or infinity if the Hessian is of no use in a proof.
    proven_decrement: f64,
}

impl<'a> Newton<'a> {
    /// For all the columns if a step on them takes at most so many `operations`, or else for the largest few.
    /// `None` if even that is too much, or the numbers overflow.
    pub fn new(problem: &'a Problem, operations: f64, memory_budget: u64) -> Result<Option<Self>> {
        let is_affordable = |columns: usize| {
            let (needed, bytes) = cost(problem, columns);
            needed <= operations && bytes <= memory_budget as f64
        };
        let mut chosen: Vec<usize> = (0..problem.columns()).collect();
        if !is_affordable(chosen.len()) {
            let Some(count) = (1..=POLISHED_COLUMNS).rfind(|&count| is_affordable(count)) else {
                return Ok(None);
            };
            let (_, squares) = problem.features().moments()?;
            chosen.sort_by(|&a, &b| squares[b].total_cmp(&squares[a]));
            chosen.truncate(count);
            chosen.sort_unstable();
        }
        Ok(Basis::new(problem, &chosen)?.map(|basis| Self { problem, basis, chosen }))
    }

    pub fn minimise(&self, start: ModelWeights, progress: &mut Progress) -> Result<ModelWeights> {
        let (l2, mut stall) = (progress.l2, Stall::new(PATIENCE));
        let mut at = self.start(start, l2)?;
        progress.report.rank = self.basis.design.ncols();
        loop {
            progress.report.evaluations.full += 1;
            let step = self.step(&at, l2, &vec![false; self.problem.rows()]);
            let gap = self.gap(&at, &step, l2, progress.tolerance)?;
            let stalled = if step.decrement > 0.0 {
                stall.observe(at.objective, step.decrement)
            } else {
                Some(Stop::Stalled)
            };
            let stop = self.separation(&at, &step, progress).or(stalled);
            if progress.end_epoch(at.objective, Some(gap), stop) {
                return Ok(at.model);
            }
            let change = self.basis.to_model(step.coefficients.as_ref(), self.problem.zeros());
            let is_smooth = self.problem.loss.is_cross_entropy();
            let line = Line {
                problem: self.problem,
                l2,
                weights: (&at.model.weights, &change.weights),
                scores: (&at.scores, &step.score_changes),
            };
            let multiple =
                line.minimise(-step.decrement, if is_smooth { LONGEST_SMOOTH_STEP } else { f64::MAX });
            progress.report.step_size = multiple;
            let next = self.evaluate(at.model.plus(&change, multiple), l2)?;
            if next.objective.is_finite() {
                progress.note(at.objective, at.model);
                at = next;
            }
        }
    }

    /// What can be proven of another solver's `model`.
    pub fn judge(&self, model: ModelWeights, progress: &Progress) -> Result<Verdict> {
        let at = self.evaluate(self.basis.least_norm(model), progress.l2)?;
        let step = self.step(&at, progress.l2, &vec![false; self.problem.rows()]);
        let (gap, stop) =
            (self.gap(&at, &step, progress.l2, progress.tolerance)?, self.separation(&at, &step, progress));
        Ok(Verdict { model: at.model, objective: at.objective, gap, stop })
    }

    /// The better of `model` and zero.
    fn start(&self, mut model: ModelWeights, l2: f64) -> Result<Iterate> {
        model.centre_outputs();
        let (given, zero) =
            (self.evaluate(self.basis.least_norm(model), l2)?, self.evaluate(self.problem.zeros(), l2)?);
        Ok(if given.objective < zero.objective { given } else { zero })
    }

    fn evaluate(&self, model: ModelWeights, l2: f64) -> Result<Iterate> {
        let (problem, design) = (self.problem, &self.basis.design);
        let (mut scores, mut largest_terms) = (Vec::with_capacity(problem.rows() * problem.outputs), 0.0f64);
        for row in 0..problem.rows() {
            let entries = problem.features().row(row)?;
            for (weights, &intercept) in model.weights.chunks(problem.columns()).zip(&model.intercepts) {
                let terms = || entries.iter().map(|&(column, value)| (value, weights[column]));
                scores.push(accurate_sum(intercept, terms()));
                largest_terms =
                    largest_terms.max(intercept.abs() + terms().map(|(x, w)| (x * w).abs()).sum::<f64>());
            }
        }
        let (mut loss, mut slopes) = (0.0, Mat::<f64>::zeros(problem.rows(), problem.outputs));
        problem.for_each_row(&scores, |found| {
            loss += found.share * found.loss;
            (0..problem.outputs)
                .for_each(|output| slopes[(found.row, output)] = found.share * found.slopes[output]);
        });
        let from_penalty = self.basis.penalty_gradient(&model) * l2;
        let rounding = f64::EPSILON * (problem.rows() as f64).sqrt();
        let gradient_errors = Mat::from_fn(design.ncols(), problem.outputs, |at, output| {
            let terms = design.col_as_slice(at).iter().zip(slopes.col_as_slice(output));
            rounding * (from_penalty[(at, output)].abs() + terms.map(|(x, a)| (x * a).abs()).sum::<f64>())
        });
        let objective = loss + 0.5 * l2 * inner(&model.weights, &model.weights);
        let gradient = design.transpose() * slopes + from_penalty;
        Ok(Iterate { model, scores, largest_terms, loss, objective, gradient, gradient_errors })
    }

    fn step(&self, at: &Iterate, l2: f64, left_out: &[bool]) -> Step {
        let hessian = Hessian::new(self.problem, &self.basis, &at.scores, l2, left_out);
        let (coefficients, decrement) = hessian.solve(at.gradient.as_ref());
        let root = decrement.sqrt() + hessian.uncertainty(at.gradient_errors.as_ref());
        let proven_decrement = if hessian.is_exact && root.is_finite() { root * root } else { f64::INFINITY };
        let score_changes = row_major((&self.basis.design * &coefficients).as_ref());
        Step { coefficients, score_changes, decrement, proven_decrement }
    }

    /// A bound on the gap at `at`, where Newton's method would take `step`. It is infinite while the `tolerance`
    /// is out of reach and a proof would take more work.
    fn gap(&self, at: &Iterate, step: &Step, l2: f64, tolerance: f64) -> Result<f64> {
        let perfect_fit = (PERFECT_FIT * f64::EPSILON * at.largest_terms).powi(2);
        // Huge terms that cancel would make any fit look perfect.
        let is_negligible = at.loss <= f64::EPSILON * largest(&self.problem.targets).powi(2);
        if l2 == 0.0 && self.problem.loss.is_quadratic() && at.loss <= perfect_fit && is_negligible {
            return Ok(0.0);
        }
        let (mut left_out, mut redone) = (vec![false; self.problem.rows()], None);
        for _ in 0..PROOF_ROUNDS {
            let step: &Step = redone.as_ref().unwrap_or(step);
            if !leave_out_rows(self.problem, &at.scores, &step.score_changes, &mut left_out) {
                return Ok(relative_gap(at.objective, self.excess(at, step.proven_decrement, l2)?));
            }
            if step.proven_decrement > tolerance * at.objective {
                break;
            }
            redone = Some(self.step(at, l2, &left_out));
        }
        Ok(f64::INFINITY)
    }

    /// A bound on how far the objective is above its minimum, as the model's own scores give it.
    fn excess(&self, at: &Iterate, decrement: f64, l2: f64) -> Result<f64> {
        let problem = self.problem;
        let plain = problem.evaluate(at.model.clone())?;
        let score_error = f64::EPSILON * largest(&at.scores);
        let rounding = (plain.loss - at.loss).abs() + wrong_score_cost(problem.loss, at.loss, score_error);
        if self.chosen.len() == problem.columns() {
            return Ok(decrement + rounding);
        }
        // The other columns keep a gradient. By Cauchy and Schwarz, the new slopes change it by at most the root of
        // the decrement times the trace of those columns' Hessian.
        let is_other = |column: usize| self.chosen.binary_search(&column).is_err();
        let (mut gradient, mut trace, mut longest) = (at.model.clone().scaled(l2).weights, 0.0, 0.0f64);
        let mut read = Ok(());
        problem.for_each_row(&at.scores, |RowLoss { row, share, slopes, hessian_terms, .. }| {
            let entries = problem.features().row(row).map_err(|error| read = Err(error)).unwrap_or_default();
            let mut squared_length = 0.0;
            for (column, value) in entries.into_iter().filter(|&(column, _)| is_other(column)) {
                squared_length += value * value;
                let own = gradient[column..].iter_mut().step_by(problem.columns());
                own.zip(slopes).for_each(|(sum, slope)| *sum += share * slope * value);
            }
            trace += share * squared_length * largest(hessian_terms);
            longest = longest.max(squared_length.sqrt());
        });
        read?;
        for weights in gradient.chunks_mut(problem.columns()) {
            self.chosen.iter().for_each(|&column| weights[column] = 0.0);
        }
        let sum_rounding =
            f64::EPSILON * (problem.rows() as f64).sqrt() * longest * mean_slope(problem.loss, at.loss);
        let residual = norm(&gradient) + (decrement * trace).sqrt() + sum_rounding;
        Ok(decrement + rounding + residual * residual / (2.0 * l2))
    }

    /// Without a penalty, the logistic and softmax losses have no minimum if some margins can grow while none falls.
    fn separation(&self, at: &Iterate, step: &Step, progress: &Progress) -> Option<Stop> {
        if progress.l2 > 0.0 || !self.problem.loss.is_cross_entropy() {
            return None;
        }
        let (least_rise, most_rise) = margins(self.problem, &step.score_changes);
        let only_rises = most_rise >= SEPARATING_RISE && least_rise >= -SEPARATING_FALL * most_rise;
        let in_part = only_rises && step.decrement <= progress.tolerance * at.objective;
        (in_part || margins(self.problem, &at.scores).0 > 0.0).then_some(Stop::Separable)
    }
}

fn row_major(matrix: MatRef<f64>) -> Vec<f64> {
    matrix.row_iter().flat_map(|row| row.iter().copied()).collect()
}
