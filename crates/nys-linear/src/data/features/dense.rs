//! Dense rows in host memory.

use std::sync::Arc;

use burn::tensor::{DType, Device, Tensor, TensorData};
use faer::linalg::matmul::matmul;
use faer::linalg::matmul::triangular::{self, BlockStructure};
use faer::{Accum, Mat, MatMut, MatRef, Par};
use nys_core::internal::simd::vectorised;
use nys_core::internal::threads;
use nys_optim::Cost;

use super::device::{OnDevice, rows_in_piece};
use super::row_access::{DenseRows, RowAccess};
use super::simd::{Arithmetic, GROUP, Value, add_rows, dot, dots, squared_length};
use super::storage::{Home, Storage, not_finite};
use super::sweep::{Share, add};
use crate::error::{Error, Result};

/// Up to this many vectors, rows are streamed. For more, a matrix product is faster.
const FEW: usize = 6;
/// Rows gathered for one matrix product.
const CHUNK: usize = 256;
/// Rough figures for one core: operations of an f32 matrix product in a nanosecond, and nanoseconds to gather an
/// entry for it.
const F32_FLOPS: f64 = 100.0;
const COPY_COST: f64 = 0.5;

pub(super) struct Dense<T> {
    values: Vec<T>,
    columns: usize,
    largest: f64,
}

impl<T: Value> Dense<T> {
    pub fn new(values: Vec<T>, columns: usize) -> Result<Self> {
        if !values.len().is_multiple_of(columns) {
            return Err(Error::Data(format!("{} values do not fill rows of {columns}", values.len())));
        }
        let mut largest = 0.0;
        for (at, size) in values.iter().map(|&value| value.into().abs()).enumerate() {
            if !size.is_finite() {
                return Err(not_finite(at / columns, at % columns));
            }
            largest = if size > largest { size } else { largest };
        }
        Ok(Self { values, columns, largest })
    }

    #[inline(always)]
    fn row(&self, index: usize) -> &[T] {
        &self.values[index * self.columns..][..self.columns]
    }

    /// A few rows at a time, each added up while it is still in the cache.
    #[inline(always)]
    fn stream<A: Arithmetic>(&self, pass: &mut Share) {
        let (sweep, count) = (pass.sweep, pass.sweep.rows.len());
        let (vectors, mut total) = (narrow::<A>(sweep.vectors), narrow::<A>(&pass.sums.vectors));
        pass.reserve(GROUP);
        for start in (0..count).step_by(GROUP) {
            // A short last group repeats its last row, with coefficients of zero.
            let row = |i: usize| self.row(sweep.rows.get((start + i).min(count - 1)));
            let (rows, next) = ([row(0), row(1), row(2), row(3)], [row(4), row(5), row(6), row(7)]);
            for (input, vector) in vectors.chunks(self.columns).enumerate() {
                for (i, dot) in dots(rows, vector, next).into_iter().enumerate() {
                    pass.scores[i * sweep.inputs + input] = dot;
                }
            }
            if start + GROUP > count {
                pass.coefficients.fill(0.0);
            }
            pass.visit(start..count.min(start + GROUP));
            for (output, sum) in total.chunks_mut(self.columns).enumerate() {
                let at = |i: usize| A::of(pass.coefficients[i * sweep.outputs + output]);
                add_rows(sum, rows, [at(0), at(1), at(2), at(3)]);
            }
        }
        widen(&mut pass.sums.vectors, &total);
    }

    /// Two matrix products for each chunk of rows, in the number type `A`.
    fn multiply<A: Arithmetic>(&self, pass: &mut Share) {
        let (sweep, columns, one) = (pass.sweep, self.columns, A::of(1.0));
        pass.reserve(CHUNK);
        let (vectors, mut scores, mut total) =
            (narrow::<A>(sweep.vectors), narrow::<A>(&pass.scores), narrow::<A>(&pass.sums.vectors));
        let vectors = MatRef::from_row_major_slice(&vectors, sweep.inputs, columns);
        let mut chunk = Vec::new();
        for start in (0..sweep.rows.len()).step_by(CHUNK) {
            let count = CHUNK.min(sweep.rows.len() - start);
            chunk.clear();
            for position in start..start + count {
                let row = self.row(sweep.rows.get(position));
                vectorised(
                    #[inline(always)]
                    || chunk.extend(row.iter().map(|&value| A::of(value))),
                );
            }
            let rows = MatRef::from_row_major_slice(&chunk, count, columns);
            let found =
                MatMut::from_row_major_slice_mut(&mut scores[..count * sweep.inputs], count, sweep.inputs);
            matmul(found, Accum::Replace, rows, vectors.transpose(), one, Par::Seq);
            widen(&mut pass.scores, &scores);
            pass.visit(start..start + count);
            let coefficients = narrow::<A>(&pass.coefficients[..count * sweep.outputs]);
            let coefficients = MatRef::from_column_major_slice(&coefficients, sweep.outputs, count);
            let total = MatMut::from_row_major_slice_mut(&mut total, sweep.outputs, columns);
            matmul(total, Accum::Add, coefficients, rows, one, Par::Seq);
        }
        widen(&mut pass.sums.vectors, &total);
    }

    /// [`RowAccess::gram`], in the number type `A`.
    fn gram_in<A: Arithmetic>(&self, rows: &[(usize, f64)]) -> Mat<f64> {
        let width = self.columns + 1;
        let (mut total, mut chunk) = (Mat::<A>::zeros(width, width), Vec::with_capacity(CHUNK * width));
        for rows in rows.chunks(CHUNK) {
            chunk.clear();
            for &(row, weight) in rows {
                let root = weight.sqrt();
                vectorised(
                    #[inline(always)]
                    || chunk.extend(self.row(row).iter().map(|&value| A::of(root * value.into()))),
                );
                chunk.push(A::of(root));
            }
            let scaled = MatRef::from_column_major_slice(&chunk, width, rows.len());
            let (lower, whole) = (BlockStructure::TriangularLower, BlockStructure::Rectangular);
            let (left, right, one) = (scaled, scaled.transpose(), A::of(1.0));
            triangular::matmul(&mut total, lower, Accum::Add, left, whole, right, whole, one, Par::Seq);
        }
        Mat::from_fn(width, width, |i, j| total[(i, j)].into())
    }
}

impl<T: Value> RowAccess for Dense<T> {
    fn gram(&self, rows: &[(usize, f64)], allows_f32: bool) -> Mat<f64> {
        if allows_f32 { self.gram_in::<f32>(rows) } else { self.gram_in::<f64>(rows) }
    }

    fn gram_cost(&self, allows_f32: bool) -> f64 {
        let speed = if allows_f32 { F32_FLOPS } else { F32_FLOPS / 2.0 };
        let width = (self.columns + 1) as f64;
        width * (COPY_COST + width / speed)
    }

    fn as_dense(&self) -> Option<&dyn DenseRows> {
        Some(self)
    }

    fn descend(&self, order: &[usize], weights: &mut [f64], step: &mut dyn FnMut(usize, f64) -> f64) {
        vectorised(
            #[inline(always)]
            || {
                for (at, &row) in order.iter().enumerate() {
                    let values = self.row(row);
                    let times = step(at, dot(values, weights));
                    if times != 0.0 {
                        weights.iter_mut().zip(values).for_each(|(weight, &x)| *weight += times * x.into());
                    }
                }
            },
        );
    }
}

impl<T: Value> DenseRows for Dense<T> {
    fn copy_part(&self, row: usize, scale: f64, first: usize, part: &mut [f32]) {
        let values = &self.row(row)[first..];
        vectorised(
            #[inline(always)]
            || part.iter_mut().zip(values).for_each(|(entry, &value)| *entry = (scale * value.into()) as f32),
        );
        if let Some(appended) = part.get_mut(values.len()) {
            *appended = scale as f32;
        }
    }
}

impl<T: Value> Storage for Dense<T> {
    fn entries(&self) -> usize {
        self.values.len()
    }

    fn entries_of(&self, row: usize) -> nys_core::Result<Vec<(usize, f64)>> {
        Ok(self.row(row).iter().map(|&value| value.into()).enumerate().collect())
    }

    fn sweep(&self, pass: &mut Share) -> nys_core::Result<()> {
        let in_f32 = pass.sweep.allows_f32 && self.is_f32();
        match pass.sweep.inputs.max(pass.sweep.outputs) {
            ..=FEW => vectorised(
                #[inline(always)]
                || if in_f32 { self.stream::<f32>(pass) } else { self.stream::<f64>(pass) },
            ),
            _ if in_f32 => self.multiply::<f32>(pass),
            _ => self.multiply::<f64>(pass),
        }
        Ok(())
    }

    fn column_sums(&self) -> nys_core::Result<(Vec<f64>, Vec<f64>)> {
        let share = (self.values.len() / self.columns).div_ceil(threads::count()) * self.columns;
        let zeros = || (vec![0.0; self.columns], vec![0.0; self.columns]);
        let part = |values: &[T]| {
            let (mut sums, mut squares) = zeros();
            vectorised(
                #[inline(always)]
                || {
                    for row in values.chunks(self.columns) {
                        for ((sum, square), &value) in sums.iter_mut().zip(&mut squares).zip(row) {
                            *sum += value.into();
                            *square += value.into() * value.into();
                        }
                    }
                },
            );
            (sums, squares)
        };
        let mut total = zeros();
        for (sums, squares) in threads::map(self.values.chunks(share).collect(), part) {
            add(&mut total.0, &sums);
            add(&mut total.1, &squares);
        }
        Ok(total)
    }

    fn row_norms(&self) -> nys_core::Result<Vec<f64>> {
        let of_rows = |rows: &[T]| rows.chunks(self.columns).map(squared_length).collect::<Vec<f64>>();
        Ok(threads::map(self.values.chunks(CHUNK * self.columns).collect(), of_rows).concat())
    }

    fn largest(&self) -> Option<f64> {
        Some(self.largest)
    }

    fn is_f32(&self) -> bool {
        size_of::<T>() == size_of::<f32>()
    }

    fn home(&self) -> Home<'_> {
        Home::Host(self)
    }

    fn entry_cost(&self) -> Cost {
        // Rough nanoseconds for an f32 entry on two cores. Memory sets the pace.
        let width = size_of::<T>() as f64 / 4.0;
        Cost::new(0.15 * width, 0.13 * width, 0.03 * width)
    }

    fn upload(&self, device: &Device) -> Option<Arc<dyn Storage>> {
        let piece = |values: &[T]| {
            let values: Vec<f32> = values.iter().map(|&value| value.into() as f32).collect();
            let shape = [values.len() / self.columns, self.columns];
            Tensor::from_data(TensorData::new(values, shape), (&device.clone().inner(), DType::F32))
        };
        // f64 values were kept for their precision, which a GPU would lose.
        let pieces = self.values.chunks(rows_in_piece(self.columns) * self.columns).map(piece);
        self.is_f32().then(|| Arc::new(OnDevice { pieces: pieces.collect() }) as Arc<dyn Storage>)
    }
}

fn narrow<A: Arithmetic>(values: &[f64]) -> Vec<A> {
    values.iter().map(|&value| A::of(value)).collect()
}

fn widen<A: Arithmetic>(to: &mut [f64], from: &[A]) {
    to.iter_mut().zip(from).for_each(|(to, &from)| *to = from.into());
}
