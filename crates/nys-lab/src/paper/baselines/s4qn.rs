//! S4QN: a cheap base matrix, plus a quasi-Newton estimate of what it misses.

use burn::tensor::Tensor;
use faer::Mat;
use nys_core::{CgConfig, Curvature, Result, Seed, Space};
use nys_optim::{Objective, Sample};

use super::lbfgs::Pairs;
use super::oracle::{Oracle, Vector, inner, vector};

/// The shift grows for gradient norms outside these two, which are the paper's values.
const R1: f64 = 0.1;
const R2: f64 = 10.0;
/// Samples in the base matrix, at most.
const BASE_SAMPLES: usize = 256;

#[derive(Default)]
pub(super) struct S4qn {
    pairs: Pairs,
}

type Base<'a> = Box<dyn FnMut(&Vector) -> Result<Vector> + 'a>;

/// A matrix given as a function of host vectors.
struct Operator<'a, F>(Oracle<'a>, F);

impl<F: FnMut(&Vector) -> Result<Vector>> Curvature for Operator<'_, F> {
    fn space(&self) -> Space {
        self.0.objective.space().clone()
    }

    fn apply(&mut self, block: Tensor<2>) -> Result<Tensor<2>> {
        let rows = block.iter_dim(0).map(|row| Ok(self.0.tensor(&self.1(&vector(row.reshape([-1]))?)?)));
        Ok(Tensor::stack(rows.collect::<Result<_>>()?, 0))
    }
}

impl S4qn {
    /// The change of the weights: `-(base + correction + shift I)^-1 gradient`.
    pub fn step(
        &mut self,
        oracle: Oracle,
        weights: &Vector,
        gradient: &Vector,
        batch: &Vec<usize>,
        lr: f64,
        fisher: bool,
    ) -> Result<Vector> {
        let (sample, at, seed) =
            (batch[..batch.len().min(BASE_SAMPLES)].to_vec(), oracle.tensor(weights), Seed::new(0));
        let mut base: Base = if fisher {
            let mut rows = Mat::zeros(weights.nrows(), sample.len());
            for (column, &row) in rows.col_iter_mut().zip(&sample) {
                { column }.copy_from(vector(oracle.objective.gradient(&at, &vec![row], seed)?.gradient)?);
            }
            Box::new(move |v| Ok(&rows * (rows.transpose() * v) / rows.ncols() as f64 + v * oracle.l2))
        } else {
            let mut hessian = oracle.objective.curvature(&at, Sample::Batch(&sample), seed)?;
            Box::new(move |v| Ok(vector(hessian.apply_vector(oracle.tensor(v))?)? + v * oracle.l2))
        };
        let size = match gradient.norm_l2() {
            norm if norm < R1 => 2.0 * R1 / (norm + R1),
            norm if norm > R2 => 2.0 * norm / (norm + R2),
            _ => 1.0,
        };
        // The shift is a reciprocal step. The factor moves the paper's grid of steps to where it works.
        let config =
            CgConfig::new().with_shift(size / (100.0 * lr)).with_tolerance(1e-2).with_max_iterations(20);
        let correction = self.pairs.matrix();
        let mut matrix = Operator(oracle, |v: &Vector| Ok(base(v)? + correction(v)));
        let change = -vector(config.solve(&mut matrix, oracle.tensor(gradient), None)?.solution)?;

        let missed = oracle.gradient(&(weights + &change), batch)? - gradient - base(&change)?;
        // The correction must stay positive definite, so only a clear excess of curvature is kept.
        if inner(&change, &missed) > 0.3 * change.norm_l2() * missed.norm_l2() {
            self.pairs.push(change.clone(), missed);
        }
        Ok(change)
    }
}
