//! Cholesky factors.

use faer::dyn_stack::{MemBuffer, MemStack};
use faer::linalg::cholesky::llt::factor::{cholesky_in_place, cholesky_in_place_scratch};
use faer::linalg::triangular_solve::{solve_lower_triangular_in_place, solve_upper_triangular_in_place};
use faer::{Mat, MatMut, MatRef, Par};
use nys_core::internal::threads;

use crate::math::vectors::{add_scaled, inner};

/// `L`, for a matrix `L L'`.
pub(crate) struct Cholesky(Mat<f64>);

impl Cholesky {
    /// Reads the lower triangle of `matrix`. `None` if that is not positive definite. It runs on the calling thread.
    pub fn new(matrix: Mat<f64>) -> Option<Self> {
        Self::on(Par::Seq, matrix)
    }

    /// The same on these `threads`.
    pub fn on(threads: Par, mut matrix: Mat<f64>) -> Option<Self> {
        let room = cholesky_in_place_scratch::<f64>(matrix.nrows(), threads, Default::default());
        let mut scratch = MemBuffer::new(room);
        let stack = MemStack::new(&mut scratch);
        cholesky_in_place(matrix.as_mut(), Default::default(), threads, stack, Default::default()).ok()?;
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

    /// Multiplies each of `vectors`, which follow one another, by the inverse of `L`, or of its transpose.
    pub fn divide(&self, vectors: &mut [f64], is_transposed: bool) {
        let (size, count) = (self.0.nrows(), vectors.len() / self.0.nrows());
        let columns = MatMut::from_column_major_slice_mut(vectors, size, count);
        if is_transposed {
            solve_upper_triangular_in_place(self.0.transpose(), columns, Par::Seq);
        } else {
            solve_lower_triangular_in_place(self.0.as_ref(), columns, Par::Seq);
        }
    }

    /// Each of `vectors` times `L`, or its transpose.
    pub fn times(&self, vectors: &[f64], is_transposed: bool) -> Vec<f64> {
        let size = self.0.nrows();
        let mut products = vec![0.0; vectors.len()];
        for at in 0..size {
            let column = &self.0.col_as_slice(at)[at..];
            for (vector, product) in vectors.chunks(size).zip(products.chunks_mut(size)) {
                if is_transposed {
                    product[at] = inner(column, &vector[at..]);
                } else {
                    add_scaled(&mut product[at..], column, vector[at]);
                }
            }
        }
        products
    }
}

/// All the threads that a fit may use, for faer.
pub(crate) fn all_threads() -> Par {
    if threads::count() > 1 { Par::rayon(threads::count()) } else { Par::Seq }
}
