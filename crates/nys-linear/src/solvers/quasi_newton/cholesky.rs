//! Cholesky factors, on the calling thread.

use faer::dyn_stack::{MemBuffer, MemStack};
use faer::linalg::cholesky::llt::factor::{cholesky_in_place, cholesky_in_place_scratch};
use faer::linalg::triangular_solve::{solve_lower_triangular_in_place, solve_upper_triangular_in_place};
use faer::{Mat, MatMut, MatRef, Par};

/// `L`, for a matrix `L L'`.
pub(super) struct Cholesky(Mat<f64>);

impl Cholesky {
    /// Reads the lower triangle of `matrix`. `None` if that is not positive definite.
    pub fn new(mut matrix: Mat<f64>) -> Option<Self> {
        let room = cholesky_in_place_scratch::<f64>(matrix.nrows(), Par::Seq, Default::default());
        let mut scratch = MemBuffer::new(room);
        let stack = MemStack::new(&mut scratch);
        cholesky_in_place(matrix.as_mut(), Default::default(), Par::Seq, stack, Default::default()).ok()?;
        Some(Self(matrix))
    }

    /// With `shift` added to the diagonal.
    pub fn shifted(matrix: &Mat<f64>, shift: f64) -> Option<Self> {
        let mut matrix = matrix.clone();
        (0..matrix.nrows()).for_each(|at| matrix[(at, at)] += shift);
        Self::new(matrix)
    }

    /// `L`. Only its lower triangle has a meaning.
    pub fn lower(&self) -> MatRef<'_, f64> {
        self.0.as_ref()
    }

    /// Multiplies `columns` by the matrix's inverse.
    pub fn solve(&self, mut columns: MatMut<f64>) {
        solve_lower_triangular_in_place(self.0.as_ref(), columns.as_mut(), Par::Seq);
        solve_upper_triangular_in_place(self.0.transpose(), columns, Par::Seq);
    }
}
