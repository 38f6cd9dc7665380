//! The CPU's kernel for each operation.

use std::sync::OnceLock;

use faer::linalg::matmul::matmul;
use faer::{Accum, MatMut, MatRef, Par};
use nys_core::internal::threads;
use pulp::Simd;

use super::cholesky::invert_factor;
use super::context::Cpu;
use super::matrix::Matrix;
use super::project::Projection;
use super::sweep::sweep;
use super::vector::{Vector, vectorised};
use crate::error::ShapeError;
use crate::machine::{Machine, Primitives};
use crate::operands::{Factor, Output, Side, Source};

/// The rows of a product that one thread takes. faer packs the right factor anew for each such share.
const PRODUCT_ROWS: usize = 128;

impl<V: Simd> Primitives for Cpu<'_, V> {
    type Matrix = Matrix;
    type Lane = Vector<V>;

    fn error(&self) -> &OnceLock<ShapeError> {
        self.error
    }

    fn shape_of(&self, matrix: &Matrix) -> [usize; 2] {
        matrix.shape()
    }

    fn new_matrix(&self, values: Option<&[f64]>, shape: [usize; 2]) -> Matrix {
        let mut matrix = Matrix::zeros(self.matrices, shape);
        let values = values.unwrap_or_default().iter().cycle();
        matrix.values_mut().iter_mut().zip(values).for_each(|(entry, &value)| *entry = value as f32);
        matrix
    }

    fn run_sweep<const C: usize, const R: usize, const S: usize>(
        &self,
        domain: [usize; 2],
        state: [&mut Matrix; C],
        read: [Source<Matrix>; R],
        outputs: [Output; S],
        formula: impl Fn([Vector<V>; C], [Vector<V>; R]) -> ([Vector<V>; C], [Vector<V>; S]) + Copy + Sync,
    ) -> [Matrix; S] {
        sweep(self, domain, state, read, outputs, formula)
    }

    fn run_project(&self, matrix: &Matrix, basis: &Matrix, side: Side) -> Matrix {
        let (shape, [rank, _]) = (matrix.shape(), basis.shape());
        let mut result = Matrix::zeros(self.matrices, [rank, shape[side.other().axis()]]);
        for index in 0..self.matrices {
            let projection = Projection { matrix: matrix.part(index), basis: basis.part(index), shape, rank };
            match side {
                Side::Rows => projection.along_rows(self, result.part_mut(index)),
                Side::Columns => projection.along_columns(self, result.part_mut(index)),
            }
        }
        result
    }

    fn run_inverse_cholesky(&self, mut gram: Matrix) -> [Matrix; 2] {
        let mut lengths = Matrix::zeros(self.matrices, [1, gram.shape()[0]]);
        for index in 0..self.matrices {
            vectorised(
                self.simd,
                #[inline(always)]
                || invert_factor(gram.part_mut(index), lengths.part_mut(index)),
            );
        }
        [gram, lengths]
    }

    fn run_matmul(&self, factors: [Factor<Matrix>; 2], shape @ [_, columns]: [usize; 2]) -> Matrix {
        let mut product = Matrix::zeros(self.matrices, shape);
        for index in 0..self.matrices {
            let [left, right] = factors.each_ref().map(|factor| {
                let (matrix, is_transposed) = factor.parts();
                let view = MatRef::from_row_major_slice(matrix.part(index), matrix.dims[1], matrix.dims[2]);
                if is_transposed { view.transpose() } else { view }
            });
            let shares = product.part_mut(index).chunks_mut(PRODUCT_ROWS * columns).enumerate();
            threads::for_each(shares, |(share, entries)| {
                let rows = entries.len() / columns;
                let result = MatMut::from_row_major_slice_mut(entries, rows, columns);
                matmul(
                    result,
                    Accum::Replace,
                    left.subrows(share * PRODUCT_ROWS, rows),
                    right,
                    1.0,
                    Par::Seq,
                );
            });
        }
        product
    }

    fn run_stack_total(&self, number: &Matrix) -> Matrix {
        let total: f32 = number.values().iter().sum();
        self.new_matrix(Some(&[total.into()]), [1, 1])
    }

    fn run_scale(&self, mut matrix: Matrix, factor: &Matrix) -> Matrix {
        if factor.values().iter().all(|&factor| factor == 1.0) {
            return matrix;
        }
        for (index, _) in factor.values().iter().enumerate().filter(|(_, factor)| **factor == 0.0) {
            matrix.part_mut(index).fill(0.0);
        }
        self.update(&mut matrix, [Source::Of(factor)], crate::formula!(|entry, [factor]| entry * factor));
        matrix
    }

    fn host_values<'a>(&self, matrix: &'a Matrix) -> Option<&'a [f32]> {
        Some(matrix.values())
    }
}
