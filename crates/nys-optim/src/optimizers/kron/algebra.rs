//! Algebra on a refresh's small matrices, on this thread.
//!
//! faer's operators hand even such small work to rayon's pool, and then wait for it.

use faer::diag::Diag;
use faer::dyn_stack::{MemBuffer, MemStack};
use faer::linalg::cholesky::llt::factor::{cholesky_in_place, cholesky_in_place_scratch};
use faer::linalg::evd::{ComputeEigenvectors, self_adjoint_evd, self_adjoint_evd_scratch};
use faer::linalg::matmul::matmul;
use faer::linalg::triangular_solve::solve_lower_triangular_in_place;
use faer::{Accum, Mat, MatRef, Par};

pub(super) fn product(left: MatRef<f64>, right: MatRef<f64>) -> Mat<f64> {
    let mut result = Mat::zeros(left.nrows(), right.ncols());
    matmul(&mut result, Accum::Replace, left, right, 1.0, Par::Seq);
    result
}

/// `L^-1 right`, where `L L'` is `matrix`; or `None` if that is not positive definite.
pub(super) fn divide_by_root(mut matrix: Mat<f64>, mut right: Mat<f64>) -> Option<Mat<f64>> {
    let mut scratch =
        MemBuffer::new(cholesky_in_place_scratch::<f64>(matrix.nrows(), Par::Seq, Default::default()));
    let stack = MemStack::new(&mut scratch);
    cholesky_in_place(matrix.as_mut(), Default::default(), Par::Seq, stack, Default::default()).ok()?;
    solve_lower_triangular_in_place(matrix.as_ref(), right.as_mut(), Par::Seq);
    Some(right)
}

/// A symmetric matrix's falling eigenvalues, and its eigenvectors as rows.
pub(super) fn eigenpairs(matrix: MatRef<f64>) -> Option<(Vec<f64>, Mat<f64>)> {
    let side = matrix.nrows();
    let (mut rising, mut vectors) = (Diag::<f64>::zeros(side), Mat::<f64>::zeros(side, side));
    let room = self_adjoint_evd_scratch::<f64>(side, ComputeEigenvectors::Yes, Par::Seq, Default::default());
    let mut scratch = MemBuffer::new(room);
    let stack = MemStack::new(&mut scratch);
    self_adjoint_evd(matrix, rising.as_mut(), Some(vectors.as_mut()), Par::Seq, stack, Default::default())
        .ok()?;
    let falling = rising.column_vector().iter().rev().copied().collect();
    Some((falling, vectors.reverse_cols().transpose().to_owned()))
}
