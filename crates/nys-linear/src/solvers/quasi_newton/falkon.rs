//! The Nyström preconditioner for a kernel on landmarks, after FALKON (Rudi, Carratino and Rosasco, 2017).
//!
//! In the landmarks' own weights the Hessian is `sum(d k k') + l2 K`, over each row's closeness `k` and curvature `d`.
//! FALKON takes the landmarks for a sample of the rows. That is too few for a weak penalty, so the sample here is
//! larger, and grows while steps are slow. All classes of softmax share one matrix.

use std::cell::RefCell;
use std::rc::Rc;

use faer::linalg::matmul::triangular::{self, BlockStructure};
use faer::{Accum, Mat, MatRef};
use nys_core::internal::threads;
use nys_core::{Result, Seed};

use super::gram::factorising_cost;
use super::metric::Metric;
use crate::data::features::computed::{BLOCK, Computed};
use crate::loss::LinearLoss;
use crate::math::cholesky::{Cholesky, all_threads};
use crate::math::vectors::add_scaled;
use crate::objective::mean_loss::{ModelWeights, Point, Problem, RowLoss};

/// The first sample has at least this many rows for each landmark, and takes the time of this many passes. Each has
/// the third figure times the draws of the last.
const FIRST_ROWS_A_LANDMARK: f64 = 3.0;
const FIRST_SKETCH_PASSES: f64 = 2.0;
const SAMPLE_GROWTH: f64 = 2.0;
/// The Hessian of least squares never changes. If all rows take up to this many nanoseconds, it is made exactly.
const EXACT_COST: f64 = 2e9;
/// Rough operations of a matrix product in a nanosecond, on two cores.
const FLOPS: f64 = 50.0;
/// Rows in one product.
const PANEL: usize = 16 * BLOCK;
/// The diagonal is raised by the first of these shares of itself that lets the matrix be factorised.
const JITTERS: [f64; 4] = [1e-14, 1e-12, 1e-9, 1e-5];

/// The newest sketch of a Hessian. The folds of a search share one, as it only speeds their fits up.
#[derive(Default)]
pub(crate) struct Sketch {
    /// The lower triangle of the sum, `[landmarks + 1, landmarks + 1]`. The intercept comes last.
    sum: Option<Mat<f64>>,
    /// The rows in it.
    rows: usize,
    /// How many have been made.
    count: u16,
}

pub(crate) type SharedSketch = Rc<RefCell<Sketch>>;

pub(in crate::solvers) struct Falkon<'a> {
    problem: &'a Problem,
    features: &'a Computed,
    seed: Seed,
    sketch: SharedSketch,
    /// Each row's closeness to all landmarks together, once a sample has needed it.
    crowding: Vec<f64>,
    factor: Option<Cholesky>,
}

impl<'a> Falkon<'a> {
    pub fn new(problem: &'a Problem, features: &'a Computed, seed: Seed, sketch: SharedSketch) -> Self {
        Self { problem, features, seed, sketch, crowding: Vec::new(), factor: None }
    }

    fn inverse(&self) -> Inverse<'_> {
        Inverse { kernel: &self.features.factor, hessian: self.factor.as_ref() }
    }

    fn row_cost(&self) -> f64 {
        (self.features.columns() as f64).powi(2) / FLOPS
    }

    /// The rows of a first sketch.
    fn first_samples(&self) -> f64 {
        let rows = self.problem.rows() as f64;
        if self.problem.loss == LinearLoss::LeastSquares && rows * self.row_cost() <= EXACT_COST {
            return rows;
        }
        let cheap = FIRST_SKETCH_PASSES * self.problem.pass_cost() / self.row_cost();
        cheap.max(FIRST_ROWS_A_LANDMARK * self.features.columns() as f64)
    }

    /// The draws of the next sketch. It has fewer rows than that where a few hold most of the curvature.
    fn draws(&self) -> f64 {
        self.first_samples() * SAMPLE_GROWTH.powi(self.sketch.borrow().count.into())
    }

    /// A sample of the rows, each with a weight under which the expected sum is the whole one.
    ///
    /// A row's chance follows its curvature. It is higher where landmarks are few, as such a row alone decides their weights.
    fn sample(&mut self, point: &Point) -> Result<Vec<(usize, f64)>> {
        let (mut rows, outputs) = (Vec::new(), self.problem.outputs as f64);
        self.problem.for_each_row(&point.scores, |RowLoss { row, share, hessian_terms, .. }| {
            let curvature = match hessian_terms {
                [second] => *second,
                chances => {
                    chances.iter().map(|chance| chance * (1.0 - chance)).sum::<f64>() / (outputs - 1.0)
                }
            };
            rows.extend((share * curvature > 0.0).then_some((row, share * curvature)));
        });
        if rows.len() as f64 <= self.first_samples() {
            return Ok(rows);
        }
        if self.crowding.is_empty() {
            let ones = self.features.factor.times(&vec![1.0; self.features.columns()], true);
            self.crowding = self.problem.features().scores(&ones)?;
        }
        let importance = |row: usize, curvature: f64| curvature / (1.0 + self.crowding[row].max(0.0));
        let unit =
            rows.iter().map(|&(row, curvature)| importance(row, curvature)).sum::<f64>() / self.draws();
        let seed = self.seed.child(self.sketch.borrow().count.into());
        rows.retain_mut(|(row, weight)| {
            let chance = (importance(*row, *weight) / unit).min(1.0);
            *weight /= chance;
            ((seed.child(*row as u64).value() >> 32) as f64) < chance * 2f64.powi(32)
        });
        Ok(rows)
    }
}

/// The inverse of a sketch with its penalty, for the problem's own weights.
struct Inverse<'a> {
    /// The factor of `K`.
    kernel: &'a Cholesky,
    /// That of the Hessian in the landmarks' weights, once there is one.
    hessian: Option<&'a Cholesky>,
}

impl Inverse<'_> {
    fn times(&self, vector: ModelWeights) -> ModelWeights {
        let (Some(hessian), columns) = (self.hessian, self.kernel.lower().nrows()) else { return vector };
        let ModelWeights { weights, mut intercepts } = vector;
        let mut weights = self.kernel.times(&weights, false);
        let entry = |at: usize, output: usize| {
            if at < columns { weights[output * columns + at] } else { intercepts[output] }
        };
        let mut solved = Mat::from_fn(hessian.lower().nrows(), intercepts.len(), entry);
        hessian.solve(solved.as_mut());
        for (output, (weights, intercept)) in weights.chunks_mut(columns).zip(&mut intercepts).enumerate() {
            weights.copy_from_slice(&solved.col_as_slice(output)[..columns]);
            *intercept = solved.col_as_slice(output).get(columns).copied().unwrap_or(0.0);
        }
        let mut result = ModelWeights { weights: self.kernel.times(&weights, true), intercepts };
        result.centre_outputs();
        result
    }
}

impl Metric for Falkon<'_> {
    fn next_cost(&self) -> f64 {
        let rows = (SAMPLE_GROWTH * self.sketch.borrow().rows as f64).min(self.problem.rows() as f64);
        rows * self.row_cost() + factorising_cost(self.features.columns())
    }

    fn sketch(&mut self, point: &Point) -> Result<()> {
        let (rows, size) = (self.sample(point)?, self.features.columns() + 1);
        let mut sketch = self.sketch.borrow_mut();
        (sketch.sum, self.factor) = (None, None);
        let features = self.features;
        let (mut sum, mut values) = (Mat::zeros(size, size), vec![0.0; PANEL * size]);
        for panel in rows.chunks(PANEL) {
            threads::for_each(panel.chunks(BLOCK).zip(values.chunks_mut(BLOCK * size)), |(block, values)| {
                let (rows, mut room): (Vec<usize>, _) =
                    (block.iter().map(|(row, _)| *row).collect(), Vec::new());
                let closeness = features.closeness(&rows, &mut room);
                for ((values, closeness), (_, weight)) in values.chunks_mut(size).zip(closeness).zip(block) {
                    let root = weight.sqrt();
                    values
                        .iter_mut()
                        .zip(closeness)
                        .for_each(|(value, &closeness)| *value = root * f64::from(closeness));
                    values[size - 1] = root;
                }
            });
            let panel = MatRef::from_column_major_slice(&values[..panel.len() * size], size, panel.len());
            let (lower, whole) = (BlockStructure::TriangularLower, BlockStructure::Rectangular);
            triangular::matmul(
                &mut sum,
                lower,
                Accum::Add,
                panel,
                whole,
                panel.transpose(),
                whole,
                1.0,
                all_threads(),
            );
        }
        *sketch = Sketch { sum: Some(sum), rows: rows.len(), count: sketch.count.saturating_add(1) };
        Ok(())
    }

    fn invert(&mut self, l2: f64) -> Result<bool> {
        let sketch = self.sketch.borrow();
        let (Some(sum), columns) = (&sketch.sum, self.features.columns()) else { return Ok(false) };
        let size = columns + usize::from(self.problem.intercept);
        let factor = |jitter: f64| {
            let mut hessian = sum.submatrix(0, 0, size, size).to_owned();
            for column in 0..columns {
                let own = &self.features.gram.col_as_slice(column)[column..];
                add_scaled(&mut hessian.col_as_slice_mut(column)[column..], own, l2);
            }
            // Where no row bends the loss, the intercept gets the weights' curvature.
            (0..size).for_each(|at| hessian[(at, at)] = (hessian[(at, at)] * (1.0 + jitter)).max(l2));
            Cholesky::on(all_threads(), hessian)
        };
        self.factor = None;
        self.factor = JITTERS.into_iter().find_map(factor);
        Ok(self.factor.is_some())
    }

    fn apply(&self, vector: ModelWeights) -> Result<ModelWeights> {
        Ok(self.inverse().times(vector))
    }

    /// Each is a few passes through large triangles, which one thread makes.
    fn apply_to_both(&self, mut vectors: [ModelWeights; 2]) -> Result<[ModelWeights; 2]> {
        let inverse = self.inverse();
        threads::for_each(vectors.iter_mut(), |vector| *vector = inverse.times(vector.clone()));
        Ok(vectors)
    }

    fn rank(&self) -> usize {
        self.features.columns()
    }
}
