//! Compressed sparse rows in host memory.

use nys_optim::Cost;

use super::simd::{add_scaled, vectorised};
use super::{RowFn, Storage, Sums, Sweep, not_finite};
use crate::{Error, Result};

/// Up to this many vectors are handled one by one. More are laid out column by column.
const FEW: usize = 3;

pub(super) struct Sparse {
    offsets: Vec<usize>,
    indices: Vec<u32>,
    values: Vec<f64>,
    columns: usize,
}

impl Sparse {
    pub fn new(offsets: Vec<usize>, indices: Vec<u32>, values: Vec<f64>, columns: usize) -> Result<Self> {
        let spans =
            offsets.first() == Some(&0) && offsets.last() == Some(&values.len()) && offsets.is_sorted();
        if !spans || indices.len() != values.len() {
            return Err(Error::Data(
                "offsets must rise from 0 to the number of values, each with one index".into(),
            ));
        }
        let sparse = Self { offsets, indices, values, columns };
        for row in 0..sparse.offsets.len() - 1 {
            let (indices, values) = sparse.row(row);
            if !indices.is_sorted_by(|a, b| a < b)
                || indices.last().is_some_and(|&last| last as usize >= columns)
            {
                return Err(Error::Data(format!(
                    "the indices of row {row} must rise, and stay below {columns}"
                )));
            }
            if let Some(at) = values.iter().position(|value| !value.is_finite()) {
                return Err(not_finite(row, indices[at] as usize));
            }
        }
        Ok(sparse)
    }

    #[inline(always)]
    fn row(&self, index: usize) -> (&[u32], &[f64]) {
        let span = self.offsets[index]..self.offsets[index + 1];
        (&self.indices[span.clone()], &self.values[span])
    }

    fn one_by_one(&self, sweep: &Sweep, notes: &mut [f64], each: &dyn RowFn) -> Sums {
        let mut sums = Sums::new(sweep.outputs, self.columns);
        let (mut scores, mut coefficients) = ([0.0; FEW], [0.0; FEW]);
        for position in 0..sweep.rows.len() {
            let (indices, values) = self.row(sweep.rows.get(position));
            for (input, score) in scores[..sweep.inputs].iter_mut().enumerate() {
                let vector = &sweep.vectors[input * self.columns..][..self.columns];
                *score =
                    indices.iter().zip(values).map(|(&index, value)| vector[index as usize] * value).sum();
            }
            sums.visit(
                (sweep, notes, each),
                position,
                &mut scores[..sweep.inputs],
                &mut coefficients[..sweep.outputs],
            );
            for (output, &coefficient) in coefficients[..sweep.outputs].iter().enumerate() {
                if coefficient != 0.0 {
                    let sum = &mut sums.vectors[output * self.columns..][..self.columns];
                    indices
                        .iter()
                        .zip(values)
                        .for_each(|(&index, value)| sum[index as usize] += coefficient * value);
                }
            }
        }
        sums
    }

    /// Each entry meets all the vectors in one contiguous run.
    #[inline(always)]
    fn side_by_side(&self, sweep: &Sweep, notes: &mut [f64], each: &dyn RowFn) -> Sums {
        let Sweep { inputs, outputs, .. } = *sweep;
        let vectors = transpose(sweep.vectors, inputs, self.columns);
        let mut sums = Sums::new(outputs, self.columns);
        let (mut scores, mut coefficients) = (vec![0.0; inputs], vec![0.0; outputs]);
        for position in 0..sweep.rows.len() {
            let (indices, values) = self.row(sweep.rows.get(position));
            scores.fill(0.0);
            for (&index, &value) in indices.iter().zip(values) {
                add_scaled(&mut scores, &vectors[index as usize * inputs..], value);
            }
            sums.visit((sweep, notes, each), position, &mut scores, &mut coefficients);
            for (&index, &value) in indices.iter().zip(values) {
                add_scaled(&mut sums.vectors[index as usize * outputs..], &coefficients, value);
            }
        }
        Sums { vectors: transpose(&sums.vectors, self.columns, outputs), ..sums }
    }
}

/// The transpose of a row-major `[rows, columns]` matrix.
fn transpose(values: &[f64], rows: usize, columns: usize) -> Vec<f64> {
    let mut result = vec![0.0; values.len()];
    faer::MatMut::from_column_major_slice_mut(&mut result, rows, columns)
        .copy_from(faer::MatRef::from_row_major_slice(values, rows, columns));
    result
}

impl Storage for Sparse {
    fn entries(&self) -> usize {
        self.values.len()
    }

    fn sweep(&self, sweep: &Sweep, notes: &mut [f64], each: &dyn RowFn) -> nys_core::Result<Sums> {
        if sweep.inputs.max(sweep.outputs) <= FEW {
            return Ok(self.one_by_one(sweep, notes, each));
        }
        Ok(vectorised(
            #[inline(always)]
            || self.side_by_side(sweep, notes, each),
        ))
    }

    fn column_sums(&self) -> nys_core::Result<(Vec<f64>, Vec<f64>)> {
        let (mut sums, mut squares) = (vec![0.0; self.columns], vec![0.0; self.columns]);
        for (&index, value) in self.indices.iter().zip(&self.values) {
            sums[index as usize] += value;
            squares[index as usize] += value * value;
        }
        Ok((sums, squares))
    }

    fn row_norms(&self) -> nys_core::Result<Vec<f64>> {
        Ok((0..self.offsets.len() - 1).map(|row| self.row(row).1.iter().map(|x| x * x).sum()).collect())
    }

    fn entry_cost(&self) -> Cost {
        Cost { gradient: 1.0, product: 1.0, block_product: 0.25 }
    }
}
