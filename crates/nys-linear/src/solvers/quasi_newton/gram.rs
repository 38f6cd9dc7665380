//! A sketch of full rank, for data with few columns: the Hessian of a sample of the rows, `X' D X`.
//!
//! Softmax gets one for each class, and leaves out what couples the classes.

use faer::Mat;
use nys_core::internal::threads;
use nys_core::{Result, Seed};

use super::metric::{Metric, sample_rows};
use crate::data::features::row_access::RowAccess;
use crate::math::cholesky::Cholesky;
use crate::objective::mean_loss::{ModelWeights, Point, Problem};

/// The diagonal is raised by this share of itself, to cover rounding in f32 and in f64.
const F32_JITTER: f64 = 1e-6;
const F64_JITTER: f64 = 1e-13;
/// If the factorisation fails, the jitter is multiplied by this.
const JITTER_GROWTH: f64 = 100.0;
/// Below this many nanoseconds of work, a second thread costs more than it saves.
const PARALLEL_WORK: f64 = 200_000.0;
/// Rough operations of a Cholesky factorisation in a nanosecond, on one core.
const CHOLESKY_FLOPS: f64 = 30.0;

/// The first sketch sees at least this many rows for each column, and takes at least the time of this many passes.
/// Each sees the third figure times the rows of the last. They were chosen on the sets of `benches/linear.py`.
const FIRST_ROWS_A_COLUMN: f64 = 3.0;
const FIRST_SKETCH_PASSES: f64 = 0.5;
const SAMPLE_GROWTH: f64 = 2.0;
/// Up to this many rows are not worth sampling.
const FEW_ROWS: usize = 1000;

pub(in crate::solvers) struct Gram<'a> {
    problem: &'a Problem,
    rows: &'a dyn RowAccess,
    seed: Seed,
    sketches: u16,
    /// For each output, the lower triangle of `[columns + 1, columns + 1]`. The intercept comes last.
    blocks: Vec<Mat<f64>>,
    jitter: f64,
    /// The Cholesky factors of the shifted blocks.
    factors: Vec<Cholesky>,
}

impl<'a> Gram<'a> {
    pub fn new(problem: &'a Problem, rows: &'a dyn RowAccess, seed: Seed) -> Self {
        Self { problem, rows, seed, sketches: 0, blocks: Vec::new(), jitter: F64_JITTER, factors: Vec::new() }
    }

    /// The rows that the next sketch sees.
    fn samples(&self) -> usize {
        let problem = self.problem;
        let row_cost = problem.outputs as f64 * self.rows.gram_cost(true);
        let cheap = FIRST_SKETCH_PASSES * problem.pass_cost() / row_cost;
        let first = cheap.max(FIRST_ROWS_A_COLUMN * problem.columns() as f64);
        let samples = first * SAMPLE_GROWTH.powi(self.sketches.into());
        (samples as usize).max(FEW_ROWS).min(problem.rows())
    }

    /// One output's block, from these rows and their weights.
    fn block(&self, chosen: &[(usize, f64)], allows_f32: bool) -> Mat<f64> {
        let work = chosen.len() as f64 * self.rows.gram_cost(allows_f32);
        let threads = (threads::count() / self.problem.outputs).min((work / PARALLEL_WORK) as usize);
        let shares = chosen.chunks(chosen.len().div_ceil(threads.max(1)).max(1)).collect();
        let mut parts = threads::map(shares, |share| self.rows.gram(share, allows_f32));
        let mut total = parts.pop().unwrap_or_else(|| self.rows.gram(&[], allows_f32));
        parts.iter().for_each(|part| total += part);
        total
    }
}

impl Metric for Gram<'_> {
    fn next_cost(&self) -> f64 {
        let summing = self.samples() as f64 * self.rows.gram_cost(self.samples() < self.problem.rows());
        self.problem.outputs as f64 * (summing + factorising_cost(self.problem.columns()))
    }

    fn sketch(&mut self, point: &Point) -> Result<()> {
        let chosen =
            sample_rows(self.problem, &point.scores, self.samples(), self.seed.child(self.sketches.into()));
        // The error of a sample is far above that of f32.
        let is_sample = self.samples() < self.problem.rows();
        self.blocks.clear();
        self.blocks = threads::map(chosen, |chosen| self.block(&chosen, is_sample));
        self.jitter = if is_sample { F32_JITTER } else { F64_JITTER };
        self.sketches = self.sketches.saturating_add(1);
        Ok(())
    }

    fn invert(&mut self, l2: f64) -> Result<bool> {
        let factor = |block: &Mat<f64>| {
            let jitters = std::iter::successors(Some(self.jitter), |jitter| Some(jitter * JITTER_GROWTH));
            let mut jitters = jitters.take_while(|&jitter| jitter < JITTER_GROWTH);
            jitters.find_map(|jitter| cholesky(block, l2, self.problem.intercept, jitter))
        };
        self.factors.clear();
        let factors: Option<Vec<_>> =
            threads::map(self.blocks.iter().collect(), factor).into_iter().collect();
        self.factors = factors.unwrap_or_default();
        Ok(!self.factors.is_empty())
    }

    fn apply(&self, mut vector: ModelWeights) -> Result<ModelWeights> {
        let columns = self.problem.columns();
        let outputs = vector.weights.chunks_mut(columns).zip(&mut vector.intercepts);
        for (factor, (weights, intercept)) in self.factors.iter().zip(outputs) {
            let mut own =
                Mat::from_fn(factor.lower().nrows(), 1, |at, _| *weights.get(at).unwrap_or(intercept));
            factor.solve(own.as_mut());
            weights.copy_from_slice(&own.col_as_slice(0)[..columns]);
            *intercept = own.col_as_slice(0).get(columns).copied().unwrap_or(0.0);
        }
        vector.centre_outputs();
        Ok(vector)
    }

    fn rank(&self) -> usize {
        self.problem.columns()
    }
}

/// Rough nanoseconds to invert one output's sketch.
pub(in crate::solvers) fn factorising_cost(columns: usize) -> f64 {
    (columns as f64).powi(3) / 3.0 / CHOLESKY_FLOPS
}

fn cholesky(block: &Mat<f64>, l2: f64, intercept: bool, jitter: f64) -> Option<Cholesky> {
    let (columns, size) = (block.nrows() - 1, block.nrows() - usize::from(!intercept));
    let mut factor = block.submatrix(0, 0, size, size).to_owned();
    for at in 0..size {
        let own = factor[(at, at)] * (1.0 + jitter);
        // Where no row bends the loss, the intercept gets the weights' curvature.
        factor[(at, at)] = if at < columns || own == 0.0 { own + l2 } else { own };
    }
    Cholesky::new(factor)
}
