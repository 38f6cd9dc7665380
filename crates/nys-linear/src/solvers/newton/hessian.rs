//! The Hessian in a basis's coefficients, as the triangular factor of the weighted rows.
//!
//! Forming `X' D X` would lose half of the digits. Softmax ignores what all its scores share, so there the
//! unknowns are `outputs - 1` orthonormal contrasts of the coefficients.

use faer::linalg::triangular_inverse::invert_upper_triangular;
use faer::{Col, Mat, MatRef, Par};

use super::basis::Basis;
use crate::objective::mean_loss::{Problem, RowLoss};

/// Rows are factorised in chunks of this many, or of as many as four times the unknowns.
const SMALLEST_CHUNK: usize = 1024;
/// With unit columns, the factor's inverse may be this large before rounding decides it: faer's QR drops parts of a
/// column that are below about 1e-11 of it.
const LARGEST_INVERSE: f64 = 1e10;
/// A factor beyond that is damped by this much, to give a step all the same.
const DAMPING: f64 = 1e-10;

pub(super) struct Hessian {
    /// `[outputs, contrasts]`.
    contrasts: Mat<f64>,
    /// The lengths of the factor's columns, and the inverse of the factor with unit columns.
    lengths: Col<f64>,
    inverse: Mat<f64>,
    /// Whether it is that of the Hessian itself, and fit for a proof.
    pub is_exact: bool,
}

impl Hessian {
    /// The Hessian at these `scores`, without the rows that are `left_out`.
    pub fn new(problem: &Problem, basis: &Basis, scores: &[f64], l2: f64, left_out: &[bool]) -> Self {
        let (contrasts, width) = (contrasts(problem.outputs), basis.design.ncols());
        let mut stack = Stack::new(width, contrasts.ncols());
        problem.for_each_row(scores, |RowLoss { row, share, hessian_terms, .. }| {
            let features = basis.design.row(row);
            match hessian_terms {
                _ if left_out[row] => {}
                [second] => stack.push((share * second).sqrt(), |_| 1.0, |at| features[at]),
                chances => {
                    let mean = contrasts.transpose() * faer::ColRef::from_slice(chances);
                    for (class, chance) in chances.iter().enumerate() {
                        stack.push(
                            (share * chance).sqrt(),
                            |k| contrasts[(class, k)] - mean[k],
                            |at| features[at],
                        );
                    }
                }
            }
        });
        for contrast in 0..contrasts.ncols() {
            for root in basis.penalty_root.row_iter() {
                let padded = |at: usize| if at < root.ncols() { root[at] } else { 0.0 };
                stack.push(l2.sqrt(), |k| f64::from(k == contrast), padded);
            }
        }
        let factor = stack.into_factor();
        let size = factor.ncols();
        let lengths =
            Col::from_fn(size, |at| Some(factor.col(at).norm_l2()).filter(|&it| it > 0.0).unwrap_or(1.0));
        let factor = Mat::from_fn(size, size, |i, j| factor[(i, j)] / lengths[j]);
        let inverse = invert(factor.as_ref());
        if inverse.is_all_finite() && inverse.norm_l2() <= LARGEST_INVERSE {
            return Self { contrasts, lengths, inverse, is_exact: true };
        }
        let damped =
            |i: usize, j: usize| if i < size { factor[(i, j)] } else { DAMPING * f64::from(i - size == j) };
        let inverse = invert(Mat::from_fn(2 * size, size, damped).qr().thin_R());
        Self { contrasts, lengths, inverse, is_exact: false }
    }

    /// Newton's step for `gradient`, both `[width, outputs]`, and its decrement `gradient' H^-1 gradient`.
    pub fn solve(&self, gradient: MatRef<f64>) -> (Mat<f64>, f64) {
        let half = self.inverse.transpose() * self.scaled((gradient * &self.contrasts).as_ref());
        let (step, width) = (&self.inverse * &half, gradient.nrows());
        let unscaled = |at: usize, k: usize| -step[k * width + at] / self.lengths[k * width + at];
        (
            Mat::from_fn(width, self.contrasts.ncols(), unscaled) * self.contrasts.transpose(),
            half.squared_norm_l2(),
        )
    }

    /// How far the root of the decrement may be off, if the gradient's entries may be off by `errors`.
    pub fn uncertainty(&self, errors: MatRef<f64>) -> f64 {
        let sizes =
            Mat::from_fn(self.contrasts.nrows(), self.contrasts.ncols(), |i, k| self.contrasts[(i, k)].abs());
        self.inverse.norm_l2() * self.scaled((errors * sizes).as_ref()).norm_l2()
    }

    /// `[width, contrasts]` as one vector, for the factor with unit columns.
    fn scaled(&self, values: MatRef<f64>) -> Col<f64> {
        let width = values.nrows();
        Col::from_fn(self.lengths.nrows(), |at| values[(at % width, at / width)] / self.lengths[at])
    }
}

/// Helmert's contrasts, `[outputs, outputs - 1]`; for a single output, the number 1.
fn contrasts(outputs: usize) -> Mat<f64> {
    Mat::from_fn(outputs, (outputs - 1).max(1), |output, contrast| {
        let count = (contrast + 1) as f64;
        match output.cmp(&(contrast + 1)) {
            _ if outputs == 1 => 1.0,
            std::cmp::Ordering::Less => (count * (count + 1.0)).sqrt().recip(),
            std::cmp::Ordering::Equal => -(count / (count + 1.0)).sqrt(),
            std::cmp::Ordering::Greater => 0.0,
        }
    })
}

fn invert(triangle: MatRef<f64>) -> Mat<f64> {
    let mut inverse = Mat::zeros(triangle.nrows(), triangle.ncols());
    invert_upper_triangular(inverse.as_mut(), triangle, Par::Seq);
    inverse
}

/// The factor of the rows so far, on top of those that it does not hold yet.
struct Stack {
    rows: Mat<f64>,
    filled: usize,
    width: usize,
}

impl Stack {
    fn new(width: usize, contrasts: usize) -> Self {
        let size = width * contrasts;
        Self { rows: Mat::zeros(size + SMALLEST_CHUNK.max(4 * size), size), filled: size, width }
    }

    /// Adds the row whose entry for a contrast and a feature is `scale * contrast * feature`.
    fn push(&mut self, scale: f64, contrast: impl Fn(usize) -> f64, feature: impl Fn(usize) -> f64) {
        if scale == 0.0 {
            return;
        }
        if self.filled == self.rows.nrows() {
            self.compress();
        }
        for k in 0..self.rows.ncols() / self.width.max(1) {
            let factor = scale * contrast(k);
            (0..self.width)
                .for_each(|at| self.rows[(self.filled, k * self.width + at)] = factor * feature(at));
        }
        self.filled += 1;
    }

    fn compress(&mut self) {
        let (size, factored) = (self.rows.ncols(), self.rows.subrows(0, self.filled).qr());
        self.rows.subrows_mut(0, size).copy_from(factored.thin_R());
        self.filled = size;
    }

    fn into_factor(mut self) -> Mat<f64> {
        self.compress();
        self.rows.subrows(0, self.filled).to_owned()
    }
}
