//! Dense rows in host memory.

use std::sync::Arc;

use burn::tensor::{DType, Device, Tensor, TensorData};
use faer::linalg::matmul::matmul;
use faer::{Accum, MatMut, MatRef, Par};
use nys_optim::Cost;
use rayon::prelude::*;

use super::device::{OnDevice, rows_in_piece};
use super::simd::{GROUP, Value, add_rows, dots, vectorised};
use super::sweep::add;
use super::{Features, RowFn, Storage, Sums, Sweep, not_finite};
use crate::{Error, Result};

/// Up to this many vectors, rows are streamed. For more, a matrix product is faster.
const FEW: usize = 6;
/// Rows gathered for one matrix product.
const CHUNK: usize = 256;

pub(super) struct Dense<T> {
    values: Vec<T>,
    columns: usize,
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
    pub fn features(values: Vec<T>, columns: usize) -> Result<Features> {
        let rows = values.len() / columns.max(1);
        Features::check_shape(rows, columns)?;
        if rows * columns != values.len() {
            return Err(Error::Data(format!("{} values do not fill rows of {columns}", values.len())));
        }
        if let Some(at) = values.iter().position(|&value| !value.into().is_finite()) {
            return Err(not_finite(at / columns, at % columns));
        }
        Ok(Features { storage: Arc::new(Self { values, columns }), rows, columns })
    }

    #[inline(always)]
    fn row(&self, index: usize) -> &[T] {
        &self.values[index * self.columns..][..self.columns]
    }

    /// A few rows at a time, each added up while it is still in the cache.
    #[inline(always)]
    fn stream(&self, sweep: &Sweep, notes: &mut [f64], each: &dyn RowFn) -> Sums {
        let (count, mut sums) = (sweep.rows.len(), Sums::new(sweep.outputs, self.columns));
        for start in (0..count).step_by(GROUP) {
            // A short last group repeats its last row, with coefficients of zero.
            let rows = [0, 1, 2, 3].map(|i| self.row(sweep.rows.get((start + i).min(count - 1))));
            let (mut scores, mut coefficients) = ([[0.0; FEW]; GROUP], [[0.0; FEW]; GROUP]);
            for (input, vector) in sweep.vectors.chunks(self.columns).enumerate() {
                for (scores, dot) in scores.iter_mut().zip(dots(rows, vector)) {
                    scores[input] = dot;
                }
            }
            for i in 0..GROUP.min(count - start) {
                let (scores, coefficients) =
                    (&mut scores[i][..sweep.inputs], &mut coefficients[i][..sweep.outputs]);
                sums.visit((sweep, notes, each), start + i, scores, coefficients);
            }
            for (output, sum) in sums.vectors.chunks_mut(self.columns).enumerate() {
                add_rows(sum, rows, coefficients.map(|coefficients| coefficients[output]));
            }
        }
        sums
    }

    /// Two matrix products for each chunk of rows, in the number type `A`.
    fn multiply<A: Arithmetic>(&self, sweep: &Sweep, notes: &mut [f64], each: &dyn RowFn) -> Sums {
        let (inputs, outputs, columns) = (sweep.inputs, sweep.outputs, self.columns);
        let (zero, one) = (A::narrow(0.0), A::narrow(1.0));
        let vectors: Vec<A> = sweep.vectors.iter().map(|&value| A::narrow(value)).collect();
        let vectors = MatRef::from_row_major_slice(&vectors, inputs, columns);
        let mut sums = Sums::new(outputs, 0);
        let mut total = vec![zero; outputs * columns];
        let (mut chunk, mut scores, mut coefficients) =
            (Vec::new(), vec![zero; CHUNK * inputs], vec![zero; CHUNK * outputs]);
        let (mut wide_scores, mut wide_coefficients) = (vec![0.0; inputs], vec![0.0; outputs]);
        for start in (0..sweep.rows.len()).step_by(CHUNK) {
            let count = CHUNK.min(sweep.rows.len() - start);
            chunk.clear();
            for position in start..start + count {
                chunk.extend(self.row(sweep.rows.get(position)).iter().map(|&value| A::narrow(value.into())));
            }
            let rows = MatRef::from_row_major_slice(&chunk, count, columns);
            let found = MatMut::from_row_major_slice_mut(&mut scores[..count * inputs], count, inputs);
            matmul(found, Accum::Replace, rows, vectors.transpose(), one, Par::Seq);
            for i in 0..count {
                wide_scores
                    .iter_mut()
                    .zip(&scores[i * inputs..])
                    .for_each(|(wide, &score)| *wide = score.into());
                sums.visit((sweep, notes, each), start + i, &mut wide_scores, &mut wide_coefficients);
                coefficients[i * outputs..]
                    .iter_mut()
                    .zip(&wide_coefficients)
                    .for_each(|(to, &wide)| *to = A::narrow(wide));
            }
            let weights = MatRef::from_row_major_slice(&coefficients[..count * outputs], count, outputs);
            let total = MatMut::from_row_major_slice_mut(&mut total, outputs, columns);
            matmul(total, Accum::Add, weights.transpose(), rows, one, Par::Seq);
        }
        Sums { vectors: total.into_iter().map(Into::into).collect(), ..sums }
    }
}

impl<T: Value> Storage for Dense<T> {
    fn entries(&self) -> usize {
        self.values.len()
    }

    fn sweep(&self, sweep: &Sweep, notes: &mut [f64], each: &dyn RowFn) -> nys_core::Result<Sums> {
        Ok(match sweep.inputs.max(sweep.outputs) {
            ..=FEW => vectorised(
                #[inline(always)]
                || self.stream(sweep, notes, each),
            ),
            _ if sweep.rough && size_of::<T>() == 4 => self.multiply::<f32>(sweep, notes, each),
            _ => self.multiply::<f64>(sweep, notes, each),
        })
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

    fn entry_cost(&self) -> Cost {
        let width = size_of::<T>() as f64 / 4.0;
        Cost { gradient: 0.15 * width, product: 0.13 * width, block_product: 0.03 * width }
    }

    fn upload(&self, device: &Device) -> Option<OnDevice> {
        let piece = |values: &[T]| {
            let values: Vec<f32> = values.iter().map(|&value| value.into() as f32).collect();
            let shape = [values.len() / self.columns, self.columns];
            Tensor::from_data(TensorData::new(values, shape), (&device.clone().inner(), DType::F32))
        };
        // f64 values were kept for their precision, which a GPU would lose.
        let pieces = self.values.chunks(rows_in_piece(self.columns) * self.columns).map(piece);
        (size_of::<T>() == 4).then(|| OnDevice { pieces: pieces.collect() })
    }
}
