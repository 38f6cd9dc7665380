//! Dense rows in host memory.

use std::sync::Arc;

use burn::tensor::{DType, Device, Tensor, TensorData};
use faer::linalg::matmul::matmul;
use faer::{Accum, MatMut, MatRef, Par};
use nys_core::internal::simd::vectorised;
use nys_optim::Cost;
use rayon::prelude::*;

use super::device::{OnDevice, rows_in_piece};
use super::simd::{GROUP, Value, add_rows, dots};
use super::storage::{Storage, not_finite};
use super::sweep::{Share, add};
use crate::error::{Error, Result};

/// Up to this many vectors, rows are streamed. For more, a matrix product is faster.
const FEW: usize = 6;
/// Rows gathered for one matrix product.
const CHUNK: usize = 256;

pub(super) struct Dense<T> {
    values: Vec<T>,
    columns: usize,
    largest: f64,
}

/// A number type that matrix products run in.
trait Arithmetic: Value + faer::traits::ComplexField {
    fn narrow(value: f64) -> Self;
}

impl Arithmetic for f32 {
    fn narrow(value: f64) -> Self {
        value as f32
    }
}

impl Arithmetic for f64 {
    fn narrow(value: f64) -> Self {
        value
    }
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
    fn stream(&self, pass: &mut Share) {
        let (sweep, count) = (pass.sweep, pass.sweep.rows.len());
        pass.reserve(GROUP);
        for start in (0..count).step_by(GROUP) {
            // A short last group repeats its last row, with coefficients of zero.
            let row = |i: usize| self.row(sweep.rows.get((start + i).min(count - 1)));
            let (rows, next) = ([row(0), row(1), row(2), row(3)], [row(4), row(5), row(6), row(7)]);
            for (input, vector) in sweep.vectors.chunks(self.columns).enumerate() {
                for (i, dot) in dots(rows, vector, next).into_iter().enumerate() {
                    pass.scores[i * sweep.inputs + input] = dot;
                }
            }
            if start + GROUP > count {
                pass.coefficients.fill(0.0);
            }
            pass.visit(start..count.min(start + GROUP));
            for (output, sum) in pass.sums.vectors.chunks_mut(self.columns).enumerate() {
                let at = |i: usize| pass.coefficients[i * sweep.outputs + output];
                add_rows(sum, rows, [at(0), at(1), at(2), at(3)]);
            }
        }
    }

    /// Two matrix products for each chunk of rows, in the number type `A`.
    fn multiply<A: Arithmetic>(&self, pass: &mut Share) {
        let (sweep, columns, one) = (pass.sweep, self.columns, A::narrow(1.0));
        let narrow = |values: &[f64]| values.iter().map(|&value| A::narrow(value)).collect::<Vec<A>>();
        let widen =
            |to: &mut [f64], from: &[A]| to.iter_mut().zip(from).for_each(|(to, &from)| *to = from.into());
        pass.reserve(CHUNK);
        let (vectors, mut scores, mut total) =
            (narrow(sweep.vectors), narrow(&pass.scores), narrow(&pass.sums.vectors));
        let vectors = MatRef::from_row_major_slice(&vectors, sweep.inputs, columns);
        let mut chunk = Vec::new();
        for start in (0..sweep.rows.len()).step_by(CHUNK) {
            let count = CHUNK.min(sweep.rows.len() - start);
            chunk.clear();
            for position in start..start + count {
                chunk.extend(self.row(sweep.rows.get(position)).iter().map(|&value| A::narrow(value.into())));
            }
            let rows = MatRef::from_row_major_slice(&chunk, count, columns);
            let found =
                MatMut::from_row_major_slice_mut(&mut scores[..count * sweep.inputs], count, sweep.inputs);
            matmul(found, Accum::Replace, rows, vectors.transpose(), one, Par::Seq);
            widen(&mut pass.scores, &scores);
            pass.visit(start..start + count);
            let coefficients = narrow(&pass.coefficients[..count * sweep.outputs]);
            let coefficients = MatRef::from_column_major_slice(&coefficients, sweep.outputs, count);
            let total = MatMut::from_row_major_slice_mut(&mut total, sweep.outputs, columns);
            matmul(total, Accum::Add, coefficients, rows, one, Par::Seq);
        }
        widen(&mut pass.sums.vectors, &total);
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
        match pass.sweep.inputs.max(pass.sweep.outputs) {
            ..=FEW => vectorised(
                #[inline(always)]
                || self.stream(pass),
            ),
            _ if pass.sweep.allows_f32 && size_of::<T>() == 4 => self.multiply::<f32>(pass),
            _ => self.multiply::<f64>(pass),
        }
        Ok(())
    }

    fn column_sums(&self) -> nys_core::Result<(Vec<f64>, Vec<f64>)> {
        let share = (self.values.len() / self.columns).div_ceil(rayon::current_num_threads()) * self.columns;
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
        for (sums, squares) in self.values.par_chunks(share).map(part).collect::<Vec<_>>() {
            add(&mut total.0, &sums);
            add(&mut total.1, &squares);
        }
        Ok(total)
    }

    fn row_norms(&self) -> nys_core::Result<Vec<f64>> {
        Ok(self
            .values
            .par_chunks(self.columns)
            .map(|row| row.iter().map(|&x| x.into().powi(2)).sum())
            .collect())
    }

    fn largest(&self) -> Option<f64> {
        Some(self.largest)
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
        (size_of::<T>() == 4).then(|| Arc::new(OnDevice { pieces: pieces.collect() }) as Arc<dyn Storage>)
    }
}
