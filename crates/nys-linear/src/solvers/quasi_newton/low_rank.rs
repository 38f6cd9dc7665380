//! A Nyström sketch, for dense data with many columns and one score a row.
//!
//! The constants were chosen by hand, on the CIFAR-10 of `benches/linear.py`.

use nys_core::{Result, Seed};

use super::metric::{Metric, sample_rows};
use super::row_sketch::{RowSketch, WeightedRows};
use crate::data::features::row_access::DenseRows;
use crate::math::cholesky::Cholesky;
use crate::objective::mean_loss::{ModelWeights, Point, Problem};

/// The first sketch's rank, and each one's over the last's.
const FIRST_RANK: f64 = 24.0;
const RANK_GROWTH: f64 = 3.0;
/// The rank stays below the rows and the columns over this.
const RANK_DIVISOR: usize = 4;
/// Rows that a sketch sees for each direction.
const ROWS_A_DIRECTION: f64 = 8.0;
/// Rough nanoseconds for the sketch's algebra, for each weight and each pair of directions.
const ALGEBRA_COST: f64 = 0.02;
/// A sketch counts for this share of its time, as it saves more passes the earlier it comes.
const EAGERNESS: f64 = 0.5;
/// What the sketch misses is damped by this share of its last directions' size. They are the rank over the second figure.
const TAIL_SHARE: f64 = 0.4;
const TAIL_DIVISOR: usize = 8;
/// With less damping than this share of the sketch's trace, f32's rounding would spoil the inverse.
const LEAST_DAMPING: f64 = 4e-6;
/// Bytes that making a sketch takes, for each weight and direction.
const BYTES_AN_ENTRY: usize = 32;

pub(in crate::solvers) struct LowRank<'a> {
    problem: &'a Problem,
    data: &'a dyn DenseRows,
    /// The weights, and then the intercept if there is one.
    dim: usize,
    highest_rank: usize,
    seed: Seed,
    sketches: u16,
    sketch: Option<RowSketch>,
    /// The damping, and the factor of the sketch's Gram matrix with it.
    inverse: Option<(f64, Cholesky)>,
}

impl<'a> LowRank<'a> {
    pub fn new(problem: &'a Problem, data: &'a dyn DenseRows, memory_budget: u64, seed: Seed) -> Self {
        let dim = problem.columns() + usize::from(problem.intercept);
        let fitting = memory_budget / (dim * BYTES_AN_ENTRY) as u64;
        let highest_rank = (problem.rows().min(dim) / RANK_DIVISOR).min(fitting as usize).max(1);
        Self { problem, data, dim, highest_rank, seed, sketches: 0, sketch: None, inverse: None }
    }

    /// The next sketch's rank and rows.
    fn next_size(&self) -> (usize, usize) {
        let wanted = FIRST_RANK * RANK_GROWTH.powi(self.sketches.into());
        let rank = (wanted as usize).min(self.highest_rank);
        (rank, ((ROWS_A_DIRECTION * wanted) as usize).min(self.problem.rows()))
    }
}

impl Metric for LowRank<'_> {
    fn next_cost(&self) -> f64 {
        let (rank, samples) = self.next_size();
        let products = (rank * samples) as f64 * self.problem.features().row_cost().block_product;
        EAGERNESS * (products + ALGEBRA_COST * (rank * rank * self.dim) as f64)
    }

    fn sketch(&mut self, point: &Point) -> Result<()> {
        let ((rank, samples), seed) = (self.next_size(), self.seed.child(self.sketches.into()));
        let rows = sample_rows(self.problem, &point.scores, samples, seed).concat();
        (self.sketch, self.inverse) = (None, None);
        self.sketch = RowSketch::new(WeightedRows { data: self.data, rows: &rows, dim: self.dim }, rank);
        self.sketches = self.sketches.saturating_add(1);
        Ok(())
    }

    fn invert(&mut self, l2: f64) -> Result<bool> {
        let Some(gram) = self.sketch.as_ref().map(RowSketch::gram) else { return Ok(false) };
        let sizes = gram.diagonal().column_vector();
        let count = gram.nrows().div_ceil(TAIL_DIVISOR);
        let tail = sizes.subrows(gram.nrows() - count, count).sum() / count.max(1) as f64;
        let damping = (l2 + TAIL_SHARE * tail).max(LEAST_DAMPING * sizes.sum());
        self.inverse = Cholesky::shifted(gram, damping).map(|factor| (damping, factor));
        Ok(self.inverse.is_some())
    }

    fn apply(&self, mut vector: ModelWeights) -> Result<ModelWeights> {
        let (Some(sketch), Some((damping, factor))) = (&self.sketch, &self.inverse) else {
            return Ok(vector);
        };
        let mut flat: Vec<f64> =
            vector.weights.iter().chain(&vector.intercepts).take(self.dim).copied().collect();
        sketch.deflate(factor, &mut flat);
        let entries = vector.weights.iter_mut().chain(&mut vector.intercepts);
        entries.zip(flat).for_each(|(entry, value)| *entry = value / damping);
        Ok(vector)
    }

    fn rank(&self) -> usize {
        self.sketch.as_ref().map_or(0, |sketch| sketch.gram().nrows())
    }
}
