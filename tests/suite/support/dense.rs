//! Slow, obvious references in f64.

use burn::tensor::{DType, Device, Tensor};
use faer::linalg::solvers::Solve;
use faer::{Mat, Side};
use nys_core::{Curvature, DenseCurvature, Sketch, Space};
use nys_linear::LinearLoss;

use super::{host, normals};

pub type Matrix = Mat<f64>;

pub fn gaussian(seed: u64, rows: usize, columns: usize) -> Matrix {
    from_rows(&normals(seed, rows * columns), columns)
}

pub fn from_rows(values: &[f64], columns: usize) -> Matrix {
    Mat::from_fn(values.len() / columns, columns, |i, j| values[i * columns + j])
}

pub fn entries(matrix: &Matrix) -> Vec<f64> {
    matrix.row_iter().flat_map(|row| row.iter().copied()).collect()
}

pub fn diagonal(values: &[f64]) -> Matrix {
    Mat::from_fn(values.len(), values.len(), |i, j| if i == j { values[i] } else { 0.0 })
}

pub fn shifted(matrix: &Matrix, shift: f64) -> Matrix {
    matrix + diagonal(&vec![shift; matrix.nrows()])
}

pub fn solve(matrix: &Matrix, right: &Matrix) -> Matrix {
    matrix.full_piv_lu().solve(right)
}

/// A symmetric matrix with these eigenvalues, in a random basis.
pub fn with_spectrum(seed: u64, eigenvalues: &[f64]) -> Matrix {
    let basis = gaussian(seed, eigenvalues.len(), eigenvalues.len()).qr().compute_Q();
    let matrix = &basis * diagonal(eigenvalues) * basis.transpose();
    (&matrix + matrix.transpose()) * 0.5
}

/// Rising.
pub fn eigenvalues(matrix: &Matrix) -> Vec<f64> {
    ((matrix + matrix.transpose()) * 0.5).self_adjoint_eigenvalues(Side::Lower).unwrap()
}

pub fn spectral_norm(matrix: &Matrix) -> f64 {
    matrix.singular_values().unwrap()[0]
}

pub fn upload(matrix: &Matrix, dtype: DType, device: &Device) -> Tensor<2> {
    Space::new(1, dtype, device).unwrap().tensor(entries(matrix), [matrix.nrows(), matrix.ncols()])
}

pub fn download(tensor: Tensor<2>) -> Matrix {
    from_rows(&host(tensor.clone()), tensor.dims()[1])
}

/// The sketch, as a matrix.
pub fn expand(sketch: &Sketch) -> Matrix {
    let dim = sketch.space().dim();
    let Some(basis) = sketch.basis().map(download) else { return Mat::zeros(dim, dim) };
    basis.transpose() * diagonal(sketch.eigenvalues()) * &basis
}

/// The paper's Definition 1, for test vectors in the rows of `test`.
pub fn nystrom(matrix: &Matrix, test: &Matrix, rank: usize) -> Matrix {
    let columns = matrix * test.transpose();
    let core = (test * &columns).svd().unwrap();
    let values = core.S().column_vector();
    let kept = (0..rank).take_while(|&i| values[i] > 1e-12 * values[0]).count();
    let z = &columns * Mat::from_fn(test.nrows(), kept, |i, j| core.U()[(i, j)] / values[j].sqrt());
    &z * z.transpose()
}

/// A dense operator that remembers the last block that it was given.
pub struct Spy {
    matrix: DenseCurvature,
    pub seen: Matrix,
}

impl Spy {
    pub fn new(matrix: &Matrix, dtype: DType, device: &Device) -> Self {
        Self { matrix: DenseCurvature::new(upload(matrix, dtype, device)).unwrap(), seen: Mat::zeros(0, 0) }
    }
}

impl Curvature for Spy {
    fn space(&self) -> Space {
        self.matrix.space()
    }

    fn apply(&mut self, block: Tensor<2>) -> nys_core::Result<Tensor<2>> {
        assert_eq!(block.dtype(), self.space().dtype());
        self.seen = download(block.clone());
        self.matrix.apply(block)
    }
}

/// A linear model with one score. With an intercept, the last column of `x` is ones.
#[derive(Clone)]
pub struct Problem {
    pub x: Matrix,
    pub y: Vec<f64>,
    pub loss: LinearLoss,
    pub l2: f64,
    pub intercept: bool,
}

impl Problem {
    /// Noisy labels of +1 and -1 from a random direction, on columns of falling size.
    pub fn logistic(seed: u64, rows: usize, columns: usize, l2: f64) -> Self {
        let sizes: Vec<f64> = (0..columns).map(|j| 1.0 / (1.0 + j as f64 / 2.0)).collect();
        let x = gaussian(seed, rows, columns) * diagonal(&sizes);
        let scores = entries(&(&x * gaussian(seed + 1, columns, 1) * 2.0 + gaussian(seed + 2, rows, 1)));
        Self {
            x,
            y: scores.iter().map(|score| score.signum()).collect(),
            loss: LinearLoss::Logistic,
            l2,
            intercept: false,
        }
    }

    pub fn rows(&self, rows: &[usize]) -> Self {
        let x = Mat::from_fn(rows.len(), self.x.ncols(), |i, j| self.x[(rows[i], j)]);
        Self { x, y: rows.iter().map(|&row| self.y[row]).collect(), ..*self }
    }

    /// The objective, its gradient, and the Hessian without the penalty.
    pub fn at(&self, weights: &Matrix) -> (f64, Matrix, Matrix) {
        let (rows, columns) = self.x.shape();
        let terms: Vec<[f64; 3]> = entries(&(&self.x * weights))
            .iter()
            .zip(&self.y)
            .map(|(z, y)| match (self.loss, y * z) {
                (LinearLoss::Logistic, m) => {
                    let wrong = 1.0 / (1.0 + m.exp());
                    [(-m).max(0.0) + (-m.abs()).exp().ln_1p(), -y * wrong, wrong * (1.0 - wrong)]
                }
                (LinearLoss::SquaredHinge, m) if m < 1.0 => [(1.0 - m).powi(2), -2.0 * y * (1.0 - m), 2.0],
                (LinearLoss::SquaredHinge, _) => [0.0; 3],
                _ => [0.5 * (z - y).powi(2), z - y, 1.0],
            })
            .map(|terms| terms.map(|term| term / rows as f64))
            .collect();
        let pull = self.penalty() * weights;
        (
            terms.iter().map(|term| term[0]).sum::<f64>() + 0.5 * (weights.transpose() * &pull)[(0, 0)],
            self.x.transpose() * Mat::from_fn(rows, 1, |i, _| terms[i][1]) + pull,
            self.x.transpose() * Mat::from_fn(rows, columns, |i, j| terms[i][2] * self.x[(i, j)]),
        )
    }

    /// The minimum, by damped Newton with a direct solver.
    pub fn minimum(&self) -> f64 {
        let mut weights = Mat::zeros(self.x.ncols(), 1);
        for _ in 0..300 {
            let (value, gradient, hessian) = self.at(&weights);
            let hessian = hessian + self.penalty();
            let scale = diagonal(
                &(0..weights.nrows()).map(|j| (hessian[(j, j)] + 1e-300).powf(-0.5)).collect::<Vec<_>>(),
            );
            let step = &scale * solve(&(&scale * &hessian * &scale), &(&scale * &gradient));
            if (step.transpose() * &gradient)[(0, 0)] < 1e-11 * value {
                return value;
            }
            let mut trials = (0..60).map(|halvings| &weights - &step * 0.5f64.powi(halvings));
            weights = trials.find(|trial| self.at(trial).0 < value).expect("the reference cannot descend");
        }
        panic!("the reference does not converge");
    }

    fn penalty(&self) -> Matrix {
        let last = self.x.ncols() - 1;
        diagonal(
            &(0..=last).map(|j| if self.intercept && j == last { 0.0 } else { self.l2 }).collect::<Vec<_>>(),
        )
    }
}
