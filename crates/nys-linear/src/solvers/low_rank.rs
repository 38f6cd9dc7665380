//! A Nyström sketch, for dense data with many columns and one score a row.
//!
//! The constants were chosen by hand, on the CIFAR-10 of `benches/linear.py`.

use burn::tensor::{DType, Device, Tensor};
use nys_core::internal::host::to_host;
use nys_core::{Curvature, Preconditioner, Result, Seed, Sketch, SketchConfig, Space};

use super::metric::{Metric, sample_rows};
use crate::features::sweep::{RowRun, Rows, Sweep};
use crate::problem::{ModelWeights, Point, Problem};

/// The first sketch's rank, and each one's over the last's.
const FIRST_RANK: f64 = 24.0;
const RANK_GROWTH: f64 = 3.0;
/// The rank stays below the rows and the columns over this.
const RANK_DIVISOR: usize = 4;
/// Rows that a sketch sees for each direction.
const ROWS_A_DIRECTION: f64 = 8.0;
/// Rough nanoseconds for the sketch's algebra, for each weight and each pair of directions.
const ALGEBRA_COST: f64 = 0.1;
/// A sketch counts for this share of its time, as it saves more passes the earlier it comes.
const EAGERNESS: f64 = 0.5;

pub(super) struct LowRank<'a> {
    problem: &'a Problem,
    /// The weights, and then the intercept if there is one.
    space: Space,
    highest_rank: usize,
    seed: Seed,
    sketches: u16,
    sketch: Option<Sketch>,
    inverse: Option<Preconditioner>,
}

impl<'a> LowRank<'a> {
    pub fn new(problem: &'a Problem, device: &Device, memory_budget: u64, seed: Seed) -> Result<Self> {
        let space = Space::new(problem.columns() + usize::from(problem.intercept), DType::F32, device)?;
        // A refresh holds the old basis, and the test vectors and their products in f32 and f64.
        let fitting = memory_budget / (space.dim() * 8 * size_of::<f32>()) as u64;
        let highest_rank = (problem.rows().min(space.dim()) / RANK_DIVISOR).min(fitting as usize).max(1);
        Ok(Self { problem, space, highest_rank, seed, sketches: 0, sketch: None, inverse: None })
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
        EAGERNESS * (products + ALGEBRA_COST * (rank * rank * self.space.dim()) as f64)
    }

    fn sketch(&mut self, point: &Point) -> Result<()> {
        let ((rank, samples), seed) = (self.next_size(), self.seed.child(self.sketches.into()));
        let (mut rows, mut weights) = (Vec::new(), vec![0.0; self.problem.rows()]);
        for (row, weight) in sample_rows(self.problem, &point.scores, samples, seed).into_iter().flatten() {
            rows.push(row);
            weights[row] = weight;
        }
        let mut hessian = SampledHessian { problem: self.problem, space: self.space.clone(), rows, weights };
        self.inverse = None;
        self.sketch =
            Some(SketchConfig::new(rank).with_seed(seed.value()).sketch(&mut hessian, self.sketch.as_ref())?);
        self.sketches = self.sketches.saturating_add(1);
        Ok(())
    }

    fn invert(&mut self, l2: f64) -> Result<bool> {
        // What the sketch misses is about as large as the last eigenvalue that it holds.
        let damped = |sketch: &Sketch| {
            Preconditioner::new(sketch.clone(), l2 + sketch.eigenvalues().last().unwrap_or(&0.0))
        };
        self.inverse = self.sketch.as_ref().map(damped).transpose()?;
        Ok(self.inverse.is_some())
    }

    fn apply(&self, mut vector: ModelWeights) -> Result<ModelWeights> {
        let Some(inverse) = &self.inverse else { return Ok(vector) };
        let flat = vector.weights.iter().chain(&vector.intercepts).take(self.space.dim()).copied().collect();
        let result = to_host(inverse.apply(self.space.tensor(flat, [self.space.dim()]))?)?;
        vector
            .weights
            .iter_mut()
            .chain(&mut vector.intercepts)
            .zip(result)
            .for_each(|(entry, value)| *entry = value);
        Ok(vector)
    }

    fn rank(&self) -> usize {
        self.sketch.as_ref().map_or(0, Sketch::rank)
    }
}

/// `sum(weight * x x')` over some rows.
struct SampledHessian<'a> {
    problem: &'a Problem,
    space: Space,
    rows: Vec<usize>,
    /// For every row of the problem.
    weights: Vec<f64>,
}

impl Curvature for SampledHessian<'_> {
    fn space(&self) -> Space {
        self.space.clone()
    }

    fn apply(&mut self, block: Tensor<2>) -> Result<Tensor<2>> {
        if self.rows.is_empty() {
            return Ok(block.zeros_like());
        }
        let ([count, dim], columns, flat) = (block.dims(), self.problem.columns(), to_host(block)?);
        let vectors = flat.chunks(dim).map(|vector| &vector[..columns]).collect::<Vec<_>>().concat();
        let intercepts: Vec<f64> = flat.chunks(dim).map(|vector| vector[columns..].iter().sum()).collect();
        let each = |RowRun { rows, scores, coefficients }: RowRun| {
            for (&row, (scores, results)) in
                rows.iter().zip(scores.chunks(count).zip(coefficients.chunks_mut(count)))
            {
                for ((result, score), intercept) in results.iter_mut().zip(scores).zip(&intercepts) {
                    *result = self.weights[row] * (score + intercept);
                }
            }
            0.0
        };
        let rows = Rows::Listed(&self.rows);
        let sweep = Sweep { rows, vectors: &vectors, inputs: count, outputs: count, allows_f32: true };
        let sums = self.problem.features().sweep(&sweep, &mut [], &each)?;
        let mut products = flat;
        for ((product, sum), &total) in
            products.chunks_mut(dim).zip(sums.vectors.chunks(columns)).zip(&sums.coefficients)
        {
            product[..columns].copy_from_slice(sum);
            product[columns..].fill(total);
        }
        Ok(self.space.tensor(products, [count, dim]))
    }
}
