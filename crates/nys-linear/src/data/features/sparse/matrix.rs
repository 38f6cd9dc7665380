//! Passes over sparse rows.

use std::sync::Arc;

use nys_core::internal::simd::vectorised;
use nys_core::internal::threads;
use nys_optim::Cost;

use super::entries::Index;
use super::layout::{Layout, RUN};
use super::row::Row;
use super::used_columns::UsedColumns;
use crate::data::features::simd::{Value, add_scaled, squared_length, transpose};
use crate::data::features::storage::{Home, Storage};
use crate::data::features::sweep::Share;

/// Up to this many vectors are handled one by one. More are laid out column by column.
const FEW: usize = 3;
/// Up to this many columns cost too little to be worth leaving out.
const FEW_COLUMNS: usize = 1024;
/// Rows in a thread's share of their lengths.
const LENGTHS_SHARE: usize = 2048;

pub(super) struct Sparse<I, V> {
    pub layout: Layout,
    /// Each is below `columns`. Unchecked reads rest on that, so nothing may change them.
    indices: Vec<I>,
    values: Vec<V>,
    columns: usize,
    largest: f64,
    used_columns: usize,
    /// The most entries in a row, and the mean number of their pairs.
    widest_row: usize,
    pub mean_pairs: f64,
}

impl<I: Index, V: Value> Sparse<I, V> {
    /// # Panics
    /// If an index is not below `columns`.
    pub fn new(layout: Layout, indices: Vec<I>, values: Vec<V>, columns: usize) -> Self {
        assert!(indices.iter().all(|index| index.get() < columns));
        let lengths = || (0..layout.row_count()).map(|slot| layout.span(slot).len());
        let pairs: f64 = lengths().map(|length| (length as f64).powi(2) / 2.0).sum();
        Self {
            largest: values.iter().fold(0.0, |top, &value| value.into().abs().max(top)),
            used_columns: UsedColumns::new(&indices, columns).count(),
            widest_row: lengths().max().unwrap_or(0),
            mean_pairs: pairs / layout.row_count() as f64,
            layout,
            indices,
            values,
            columns,
        }
    }

    pub fn columns(&self) -> usize {
        self.columns
    }

    #[inline(always)]
    pub fn slot(&self, slot: usize) -> (&[I], &[V]) {
        let span = self.layout.span(slot);
        (&self.indices[span.clone()], &self.values[span])
    }

    #[inline(always)]
    #[allow(unsafe_code, reason = "a row reads without bounds checks")]
    pub fn row(&self, slot: usize) -> Row<'_, I, V> {
        let (indices, values) = self.slot(slot);
        // SAFETY: `new` found every index below `columns`.
        unsafe { Row::new(indices, values, self.columns) }
    }

    /// Scores a run of rows, visits them, then adds them up: apart, neighbouring rows overlap in the CPU.
    fn one_by_one(&self, pass: &mut Share) {
        let sweep = pass.sweep;
        self.layout.for_each_run(&sweep.rows, |slots, positions| {
            for (input, vector) in sweep.vectors.chunks(self.columns).enumerate() {
                self.gather(slots, vector, &mut pass.scores[input..], sweep.inputs);
            }
            pass.visit(positions.iter().copied());
            for (output, sum) in pass.sums.vectors.chunks_mut(self.columns).enumerate() {
                self.scatter(slots, &pass.coefficients[output..], sweep.outputs, sum);
            }
        });
    }

    /// Each slot's inner product with `vector`.
    #[inline(never)]
    fn gather(&self, slots: &[usize], vector: &[f64], scores: &mut [f64], stride: usize) {
        for (i, &slot) in slots.iter().enumerate() {
            scores[i * stride] = self.row(slot).dot(vector);
        }
    }

    /// Adds each slot, times its coefficient, to `sum`.
    #[inline(never)]
    fn scatter(&self, slots: &[usize], coefficients: &[f64], stride: usize, sum: &mut [f64]) {
        for (i, &slot) in slots.iter().enumerate() {
            self.row(slot).add_to(sum, coefficients[i * stride]);
        }
    }

    /// Each entry meets all the vectors in one contiguous run.
    #[inline(always)]
    fn side_by_side(&self, pass: &mut Share) {
        let (sweep, inputs, outputs) = (pass.sweep, pass.sweep.inputs, pass.sweep.outputs);
        let vectors = transpose(sweep.vectors, inputs, self.columns);
        self.layout.for_each_run(
            &sweep.rows,
            #[inline(always)]
            |slots, positions| {
                pass.scores.fill(0.0);
                for (i, (indices, values)) in slots.iter().map(|&slot| self.slot(slot)).enumerate() {
                    for (&index, &value) in indices.iter().zip(values) {
                        add_scaled(
                            &mut pass.scores[i * inputs..][..inputs],
                            &vectors[index.get() * inputs..],
                            value.into(),
                        );
                    }
                }
                pass.visit(positions.iter().copied());
                for (i, (indices, values)) in slots.iter().map(|&slot| self.slot(slot)).enumerate() {
                    let coefficients = &pass.coefficients[i * outputs..][..outputs];
                    for (&index, &value) in indices.iter().zip(values) {
                        add_scaled(
                            &mut pass.sums.vectors[index.get() * outputs..],
                            coefficients,
                            value.into(),
                        );
                    }
                }
            },
        );
        drop(vectors);
        pass.sums.vectors = transpose(&pass.sums.vectors, self.columns, outputs);
    }
}

impl<I: Index, V: Value> Storage for Sparse<I, V> {
    fn entries(&self) -> usize {
        self.values.len()
    }

    fn entries_of(&self, row: usize) -> nys_core::Result<Vec<(usize, f64)>> {
        let (indices, values) = self.slot(self.layout.slot_of(row));
        Ok(indices.iter().zip(values).map(|(index, &value)| (index.get(), value.into())).collect())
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
        for (index, &value) in self.indices.iter().zip(&self.values) {
            let (sum, square) = &mut sums[index.get()];
            *sum += value.into();
            *square += value.into().powi(2);
        }
        Ok(sums.into_iter().unzip())
    }

    fn row_norms(&self) -> nys_core::Result<Vec<f64>> {
        let mut by_slot = vec![0.0; self.layout.row_count()];
        threads::for_each(by_slot.chunks_mut(LENGTHS_SHARE).enumerate(), |(share, norms)| {
            for (slot, norm) in (share * LENGTHS_SHARE..).zip(norms) {
                *norm = squared_length(self.slot(slot).1);
            }
        });
        Ok((0..by_slot.len()).map(|row| by_slot[self.layout.slot_of(row)]).collect())
    }

    fn largest(&self) -> Option<f64> {
        Some(self.largest)
    }

    fn widest_row(&self) -> Option<usize> {
        Some(self.widest_row)
    }

    fn home(&self) -> Home<'_> {
        Home::Host(self)
    }

    fn compacted(&self) -> Option<(Arc<dyn Storage>, Vec<u32>)> {
        if self.columns <= FEW_COLUMNS.max(2 * self.used_columns) {
            return None;
        }
        let used = UsedColumns::new(&self.indices, self.columns);
        // A matrix has at least one column.
        let kept = if self.used_columns == 0 { vec![0] } else { used.list() };
        let compact =
            Self::new(self.layout.clone(), used.renumber(&self.indices), self.values.clone(), kept.len());
        Some((Arc::new(compact), kept))
    }

    fn entry_cost(&self) -> Cost {
        // Rough nanoseconds on two cores. Scattered reads and writes set the pace.
        Cost::new(1.0, 1.0, 0.25)
    }
}
