//! The Nyström sketch of `A' A`, where `A` holds some weighted rows of dense data.
//!
//! With the rows at hand it needs no eigenpairs, which take most of a general sketch's time. The test vectors
//! are some of the rows. `Q` is an orthonormal basis of their products with all the rows, and the sketch is
//! `Z Z'` for `Z = A' Q`. The large products run in f32. It is held and applied as `nys-core`'s sketch is.

use std::ops::Range;

use faer::linalg::matmul::matmul;
use faer::linalg::matmul::triangular::{self, BlockStructure};
use faer::linalg::triangular_solve::solve_lower_triangular_in_place;
use faer::traits::ComplexField;
use faer::{Accum, ColMut, Mat, MatMut, MatRef, Par};
use nys_core::internal::threads;
use nys_core::internal::tiles::Tiles;

use crate::data::features::row_access::DenseRows;
use crate::math::cholesky::Cholesky;

/// Rows in a chunk of `A`, and columns in a tile of `Z`. Either is one thread's share.
const CHUNK: usize = 192;
const TILE: usize = 256;
/// The products' Gram matrix is raised by this share of its trace, as rows may depend on each other.
const JITTER: f64 = 1e-14;

/// The matrix `A`: rows with a 1 appended, cut to `dim` columns, each times the root of its weight.
#[derive(Clone, Copy)]
pub(super) struct WeightedRows<'a> {
    pub data: &'a dyn DenseRows,
    pub rows: &'a [(usize, f64)],
    pub dim: usize,
}

impl WeightedRows<'_> {
    /// The transpose of these `columns` of these `rows`.
    fn gather(&self, rows: &[(usize, f64)], columns: Range<usize>) -> Mat<f32> {
        let mut block = Mat::zeros(columns.len(), rows.len());
        for (at, &(row, weight)) in rows.iter().enumerate() {
            self.data.copy_part(row, weight.sqrt(), columns.start, block.col_as_slice_mut(at));
        }
        block
    }

    /// `Q'`, `[rank, rows]`; or `None` if it is not finite.
    fn range(&self, rank: usize) -> Option<Mat<f32>> {
        let spread_out: Vec<_> = (0..rank).map(|at| self.rows[at * self.rows.len() / rank]).collect();
        let test = self.gather(&spread_out, 0..self.dim);
        let of_chunk = |rows: &[(usize, f64)]| {
            let narrow = product(test.transpose(), self.gather(rows, 0..self.dim).as_ref());
            let products = Mat::from_fn(rank, rows.len(), |i, j| f64::from(narrow[(i, j)]));
            (lower_gram(products.transpose()), products)
        };
        let (grams, chunks): (Vec<_>, Vec<_>) =
            threads::map(self.rows.chunks(CHUNK).collect(), of_chunk).into_iter().unzip();
        let gram = total(grams);
        let jitter = JITTER * gram.diagonal().column_vector().sum() + f64::MIN_POSITIVE;
        let factor = Cholesky::shifted(&gram, jitter)?;
        let chunks = threads::map(chunks, |mut chunk| {
            solve_lower_triangular_in_place(factor.lower(), chunk.as_mut(), Par::Seq);
            chunk
        });
        Some(Mat::from_fn(rank, self.rows.len(), |i, j| chunks[j / CHUNK][(i, j % CHUNK)] as f32))
    }
}

pub(super) struct RowSketch {
    /// `Z'`. Its rows tend to fall in length.
    tiles: Tiles,
    /// The lower triangle of `Z' Z`.
    gram: Mat<f64>,
}

impl RowSketch {
    /// A sketch of up to this `rank`, or `None` if it is not finite.
    pub fn new(matrix: WeightedRows, rank: usize) -> Option<Self> {
        let range = matrix.range(rank.min(matrix.rows.len()))?;
        let rank = range.nrows();
        let of_tile = |(start, values): (usize, &mut [f32])| {
            let block = matrix.gather(matrix.rows, start..matrix.dim.min(start + TILE));
            let mut tile = MatMut::from_column_major_slice_mut(values, block.nrows(), rank);
            matmul(&mut tile, Accum::Replace, &block, range.transpose(), 1.0, Par::Seq);
            lower_gram(tile.as_ref())
        };
        let mut values = vec![0.0; matrix.dim * rank];
        let tiles = (0..matrix.dim).step_by(TILE).zip(values.chunks_mut(TILE * rank.max(1)));
        let gram = total(threads::map(tiles.collect(), of_tile));
        Some(Self { tiles: Tiles::new(values, rank, TILE), gram })
    }

    pub fn gram(&self) -> &Mat<f64> {
        &self.gram
    }

    /// Takes `Z (Z' Z + damping)^-1 Z' vector` from `vector`, for the `factor` of the matrix in brackets. That
    /// leaves `damping` times the inverse of `Z Z' + damping`, by the inversion lemma.
    pub fn deflate(&self, factor: &Cholesky, vector: &mut [f64]) {
        let narrow: Vec<f32> = vector.iter().map(|&entry| entry as f32).collect();
        let mut along = self.tiles.project(&narrow);
        factor.solve(ColMut::from_slice_mut(&mut along).as_mat_mut());
        let coefficients: Vec<f32> = along.iter().map(|&entry| entry as f32).collect();
        let mut taken = vec![0.0; vector.len()];
        self.tiles.combine(&coefficients, 1.0, &mut taken);
        vector.iter_mut().zip(taken).for_each(|(entry, taken)| *entry -= f64::from(taken));
    }
}

fn product(left: MatRef<f32>, right: MatRef<f32>) -> Mat<f32> {
    let mut result = Mat::zeros(left.nrows(), right.ncols());
    matmul(&mut result, Accum::Replace, left, right, 1.0, Par::Seq);
    result
}

/// The lower triangle of `matrix' matrix`.
fn lower_gram<T: ComplexField + From<f32>>(matrix: MatRef<T>) -> Mat<T> {
    let mut gram = Mat::zeros(matrix.ncols(), matrix.ncols());
    let (lower, whole) = (BlockStructure::TriangularLower, BlockStructure::Rectangular);
    let (left, one) = (matrix.transpose(), T::from(1.0));
    triangular::matmul(&mut gram, lower, Accum::Replace, left, whole, matrix, whole, one, Par::Seq);
    gram
}

/// The sum of `parts`, in f64.
fn total<T: Copy + Into<f64>>(parts: Vec<Mat<T>>) -> Mat<f64> {
    let (rows, columns) = parts.first().map_or((0, 0), |part| part.shape());
    let mut sum = Mat::zeros(rows, columns);
    for part in parts {
        faer::zip!(&mut sum, &part).for_each(|faer::unzip!(sum, entry)| *sum += (*entry).into());
    }
    sum
}
