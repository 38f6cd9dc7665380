//! Compressed sparse rows in host memory.

use std::ops::Range;

use nys_core::internal::simd::vectorised;
use nys_optim::Cost;

use super::simd::add_scaled;
use super::storage::{Storage, not_finite};
use super::sweep::{Rows, Share};
use crate::error::{Error, Result};

/// Up to this many vectors are handled one by one. More are laid out column by column.
const FEW: usize = 3;
/// Rows that go through each stage of a pass together.
const RUN: usize = 64;

/// Rows are held sorted by length within windows of this many. The CPU then predicts where each row's
/// loops end, which is most of the cost of short rows.
const WINDOW: usize = 1024;

pub(super) struct Sparse {
    /// By slot: a row's place in memory.
    offsets: Vec<usize>,
    indices: Vec<u32>,
    values: Vec<f64>,
    /// Each slot's row and each row's slot, counted from the start of their window.
    rows: Vec<u16>,
    slots: Vec<u16>,
    largest: f64,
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
        let (count, largest) = (offsets.len() - 1, values.iter().fold(0.0, |top, x| x.abs().max(top)));
        let mut sparse =
            Self { offsets, indices, values, rows: Vec::new(), slots: vec![0; count], largest, columns };
        for row in 0..count {
            let (indices, values) = sparse.slot(row);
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
        (0..count).step_by(WINDOW).for_each(|start| sparse.sort_window(start..count.min(start + WINDOW)));
        Ok(sparse)
    }

    fn sort_window(&mut self, window: Range<usize>) {
        let mut order: Vec<_> =
            window.clone().map(|row| (row, self.offsets[row]..self.offsets[row + 1])).collect();
        order.sort_by_key(|(_, span)| span.len());
        let entries = self.offsets[window.start]..self.offsets[window.end];
        let indices: Vec<u32> =
            order.iter().flat_map(|(_, span)| &self.indices[span.clone()]).copied().collect();
        let values: Vec<f64> =
            order.iter().flat_map(|(_, span)| &self.values[span.clone()]).copied().collect();
        self.indices[entries.clone()].copy_from_slice(&indices);
        self.values[entries].copy_from_slice(&values);
        for (slot, (row, span)) in window.zip(order) {
            self.offsets[slot + 1] = self.offsets[slot] + span.len();
            self.rows.push((row % WINDOW) as u16);
            self.slots[row] = (slot % WINDOW) as u16;
        }
    }

    #[inline(always)]
    fn slot(&self, slot: usize) -> (&[u32], &[f64]) {
        let span = self.offsets[slot]..self.offsets[slot + 1];
        (&self.indices[span.clone()], &self.values[span])
    }

    #[inline(always)]
    fn row(&self, row: usize) -> (&[u32], &[f64]) {
        self.slot(row / WINDOW * WINDOW + usize::from(self.slots[row]))
    }

    /// Calls `each` with runs of the pass's rows, as slots and as positions.
    #[inline(always)]
    fn for_each_run(&self, rows: &Rows, mut each: impl FnMut(&[usize], &[usize])) {
        let (mut slots, mut positions) = (Vec::with_capacity(RUN), Vec::with_capacity(RUN));
        let all = match rows {
            Rows::Listed(list) => 0..list.len(),
            Rows::Range(range) => {
                range.start / WINDOW * WINDOW..self.rows.len().min(range.end.next_multiple_of(WINDOW))
            }
        };
        for start in all.clone().step_by(RUN) {
            slots.clear();
            positions.clear();
            let run = start..all.end.min(start + RUN);
            match rows {
                Rows::Listed(list) => {
                    slots.extend(
                        list[run.clone()]
                            .iter()
                            .map(|&row| row / WINDOW * WINDOW + usize::from(self.slots[row])),
                    );
                    positions.extend(run);
                }
                Rows::Range(range) => {
                    // A run lies in one window, of which the range may hold only a part.
                    let first = (start / WINDOW * WINDOW).wrapping_sub(range.start);
                    positions
                        .extend(self.rows[run.clone()].iter().map(|&row| first.wrapping_add(row.into())));
                    slots.extend(run);
                    if first >= range.len() || first + WINDOW > range.len() {
                        slots.retain(|slot| positions[slot - start] < range.len());
                        positions.retain(|&position| position < range.len());
                    }
                }
            }
            each(&slots, &positions);
        }
    }

    /// Scores a run of rows, visits them, then adds them up: apart, neighbouring rows overlap in the CPU.
    fn one_by_one(&self, pass: &mut Share) {
        let sweep = pass.sweep;
        self.for_each_run(&sweep.rows, |slots, positions| {
            for (input, vector) in sweep.vectors.chunks(self.columns).enumerate() {
                self.gather(slots, vector, &mut pass.scores[input..], sweep.inputs);
            }
            pass.visit(positions.iter().copied());
            for (output, sum) in pass.sums.vectors.chunks_mut(self.columns).enumerate() {
                self.scatter(slots, &pass.coefficients[output..], sweep.outputs, sum);
            }
        });
    }

    /// Each slot's inner product with `vector`, in two sums that do not wait for each other.
    #[inline(never)]
    #[allow(unsafe_code, reason = "bounds checks are a third of this loop")]
    fn gather(&self, slots: &[usize], vector: &[f64], scores: &mut [f64], stride: usize) {
        assert_eq!(vector.len(), self.columns);
        // SAFETY: `new` found every index below `columns`, and indices never change afterwards.
        let at = |index: u32| unsafe { *vector.get_unchecked(index as usize) };
        for (i, &slot) in slots.iter().enumerate() {
            let (indices, values) = self.slot(slot);
            let ((indices, last_index), (values, last_value)) = (indices.as_chunks(), values.as_chunks());
            let mut sums = [0.0; 2];
            for (&[a, b], [x, y]) in indices.iter().zip(values) {
                sums = [sums[0] + at(a) * x, sums[1] + at(b) * y];
            }
            if let (&[index], [value]) = (last_index, last_value) {
                sums[0] += at(index) * value;
            }
            scores[i * stride] = sums[0] + sums[1];
        }
    }

    /// Adds each slot, times its coefficient, to `sum`.
    #[inline(never)]
    #[allow(unsafe_code, reason = "bounds checks are a third of this loop")]
    fn scatter(&self, slots: &[usize], coefficients: &[f64], stride: usize, sum: &mut [f64]) {
        assert_eq!(sum.len(), self.columns);
        for (i, &slot) in slots.iter().enumerate() {
            let ((indices, values), coefficient) = (self.slot(slot), coefficients[i * stride]);
            if coefficient != 0.0 {
                for (&index, value) in indices.iter().zip(values) {
                    // SAFETY: as in `gather`.
                    *unsafe { sum.get_unchecked_mut(index as usize) } += coefficient * value;
                }
            }
        }
    }

    /// Each entry meets all the vectors in one contiguous run.
    #[inline(always)]
    fn side_by_side(&self, pass: &mut Share) {
        let (sweep, inputs, outputs) = (pass.sweep, pass.sweep.inputs, pass.sweep.outputs);
        let vectors = transpose(sweep.vectors, inputs, self.columns);
        self.for_each_run(
            &sweep.rows,
            #[inline(always)]
            |slots, positions| {
                pass.scores.fill(0.0);
                for (i, (indices, values)) in slots.iter().map(|&slot| self.slot(slot)).enumerate() {
                    for (&index, &value) in indices.iter().zip(values) {
                        add_scaled(
                            &mut pass.scores[i * inputs..][..inputs],
                            &vectors[index as usize * inputs..],
                            value,
                        );
                    }
                }
                pass.visit(positions.iter().copied());
                for (i, (indices, values)) in slots.iter().map(|&slot| self.slot(slot)).enumerate() {
                    let coefficients = &pass.coefficients[i * outputs..][..outputs];
                    for (&index, &value) in indices.iter().zip(values) {
                        add_scaled(&mut pass.sums.vectors[index as usize * outputs..], coefficients, value);
                    }
                }
            },
        );
        drop(vectors);
        pass.sums.vectors = transpose(&pass.sums.vectors, self.columns, outputs);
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

    fn entries_of(&self, row: usize) -> nys_core::Result<Vec<(usize, f64)>> {
        let (indices, values) = self.row(row);
        Ok(indices.iter().map(|&index| index as usize).zip(values.iter().copied()).collect())
    }

    fn sweep(&self, pass: &mut Share) -> nys_core::Result<()> {
        pass.reserve(RUN);
        match pass.sweep.inputs.max(pass.sweep.outputs) {
            ..=FEW => self.one_by_one(pass),
            _ => vectorised(
                #[inline(always)]
                || self.side_by_side(pass),
            ),
        }
        Ok(())
    }

    fn column_sums(&self) -> nys_core::Result<(Vec<f64>, Vec<f64>)> {
        let mut sums = vec![(0.0, 0.0); self.columns];
        for (&index, value) in self.indices.iter().zip(&self.values) {
            let (sum, square) = &mut sums[index as usize];
            (*sum, *square) = (*sum + value, *square + value * value);
        }
        Ok(sums.into_iter().unzip())
    }

    fn row_norms(&self) -> nys_core::Result<Vec<f64>> {
        Ok((0..self.offsets.len() - 1).map(|row| self.row(row).1.iter().map(|x| x * x).sum()).collect())
    }

    fn largest(&self) -> Option<f64> {
        Some(self.largest)
    }

    fn entry_cost(&self) -> Cost {
        // Rough nanoseconds on two cores. Scattered reads and writes set the pace.
        Cost::new(1.0, 1.0, 0.25)
    }
}
