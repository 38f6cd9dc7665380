//! Features that are too many to hold: each row's closeness to some landmarks, computed when a pass needs it.
//!
//! A row's closeness is a vector `k`. With `K = L L'` for the landmarks' own closeness, its features are `L^-1 k`, so
//! that a plain penalty on the weights is the kernel's norm. A pass applies `L` to its vectors, and never to a row.

use std::sync::OnceLock;

use faer::linalg::matmul::matmul;
use faer::{Accum, Mat, MatMut, MatRef, Par};
use nys_core::internal::simd::vectorised;
use nys_core::internal::threads;
use nys_optim::Cost;

use super::simd::{GROUP, add_rows, dots};
use super::storage::{Home, Storage};
use super::sweep::Share;
use crate::math::cholesky::Cholesky;

/// Rows that are computed together. Their distances stay in a core's cache.
pub(crate) const BLOCK: usize = 32;
/// No row of features is longer than 1, but for the rounding of its closeness to f32.
pub(super) const LONGEST_ROW: f64 = 1.1;
/// Rough nanoseconds to read an entry that is kept.
const READING_COST: f64 = 0.25;

/// Fills in the closeness of some rows, row after row.
pub(crate) type Compute = dyn Fn(&[usize], &mut [f32]) + Send + Sync;

pub(crate) struct Computed {
    pub rows: usize,
    /// `K`, `[landmarks, landmarks]`.
    pub gram: Mat<f64>,
    pub factor: Cholesky,
    compute: Box<Compute>,
    /// Rough nanoseconds to compute an entry.
    computing_cost: f64,
    /// So many first rows are kept from the first pass on, or fewer if the system refuses the memory.
    kept_rows: usize,
    kept: OnceLock<Vec<f32>>,
}

impl Computed {
    /// It keeps as many rows as fit the `budget` in bytes.
    pub fn new(
        rows: usize,
        (gram, factor): (Mat<f64>, Cholesky),
        compute: Box<Compute>,
        computing_cost: f64,
        budget: u64,
    ) -> Self {
        let kept_rows = (budget / (size_of::<f32>() * gram.nrows()) as u64).min(rows as u64) as usize;
        Self { rows, gram, factor, compute, computing_cost, kept_rows, kept: OnceLock::new() }
    }

    pub fn columns(&self) -> usize {
        self.gram.nrows()
    }

    /// The rows that are kept. The first call computes them on all threads, so it should not come from one of those.
    pub(super) fn kept(&self) -> &[f32] {
        self.kept.get_or_init(|| {
            let mut values = vec![0.0; rows_with_room(self.kept_rows, self.columns()) * self.columns()];
            threads::for_each(values.chunks_mut(BLOCK * self.columns()).enumerate(), |(block, values)| {
                let rows: Vec<usize> = (block * BLOCK..).take(values.len() / self.columns()).collect();
                (self.compute)(&rows, values);
            });
            values
        })
    }

    /// The closeness of each of `rows`. Those that are not kept are computed in `room`.
    pub fn closeness<'a>(&'a self, rows: &[usize], room: &'a mut Vec<f32>) -> Vec<&'a [f32]> {
        let (columns, kept) = (self.columns(), self.kept());
        let absent: Vec<usize> = rows.iter().copied().filter(|&row| row * columns >= kept.len()).collect();
        room.resize(absent.len() * columns, 0.0);
        if !absent.is_empty() {
            (self.compute)(&absent, room);
        }
        let mut computed = room.chunks(columns);
        rows.iter()
            .filter_map(|&row| kept.get(row * columns..(row + 1) * columns).or_else(|| computed.next()))
            .collect()
    }

    /// The features of a row, which take a solve.
    fn features(&self, row: usize) -> Vec<f64> {
        let mut values: Vec<f64> =
            self.closeness(&[row], &mut Vec::new())[0].iter().map(|&value| value.into()).collect();
        self.factor.divide(&mut values, false);
        values
    }

    /// A part of a pass with one score for each row, and at most one sum.
    #[inline(always)]
    fn sweep_single(pass: &mut Share, first: usize, rows: &[&[f32]]) {
        for (start, group) in (first..).step_by(GROUP).zip(rows.chunks(GROUP)) {
            // A short group repeats its last row, with no weight.
            let whole: [&[f32]; GROUP] = std::array::from_fn(|at| group[at.min(group.len() - 1)]);
            let next = std::array::from_fn(|at| rows[(start - first + GROUP + at).min(rows.len() - 1)]);
            pass.scores[..GROUP].copy_from_slice(&dots(whole, pass.sweep.vectors, next));
            pass.visit(start..start + group.len());
            if pass.sweep.outputs == 1 {
                let weights =
                    std::array::from_fn(|at| if at < group.len() { pass.coefficients[at] } else { 0.0 });
                add_rows(&mut pass.sums.vectors, whole, weights);
            }
        }
    }

    /// Any other part, by matrix products on the rows in f64, which it makes in `wide`.
    fn sweep_several(pass: &mut Share, first: usize, rows: &[&[f32]], wide: &mut Vec<f64>) {
        let (count, columns, inputs, outputs) =
            (rows.len(), rows[0].len(), pass.sweep.inputs, pass.sweep.outputs);
        wide.clear();
        vectorised(
            #[inline(always)]
            || rows.iter().for_each(|row| wide.extend(row.iter().map(|&value| f64::from(value)))),
        );
        let block = MatRef::from_row_major_slice(wide, count, columns);
        let scores = MatMut::from_row_major_slice_mut(&mut pass.scores[..count * inputs], count, inputs);
        matmul(
            scores,
            Accum::Replace,
            block,
            MatRef::from_column_major_slice(pass.sweep.vectors, columns, inputs),
            1.0,
            Par::Seq,
        );
        pass.visit(first..first + count);
        let coefficients =
            MatRef::from_row_major_slice(&pass.coefficients[..count * outputs], count, outputs);
        let sums = MatMut::from_column_major_slice_mut(&mut pass.sums.vectors, columns, outputs);
        matmul(sums, Accum::Add, block.transpose(), coefficients, 1.0, Par::Seq);
    }
}

/// The most `rows` of so many `columns` that leave as much memory again to the rest of a fit.
fn rows_with_room(mut rows: usize, columns: usize) -> usize {
    // `black_box` keeps the compiler from dropping a reservation that is never used.
    while std::hint::black_box(&mut Vec::<f32>::new()).try_reserve_exact(2 * rows * columns).is_err() {
        rows /= 2;
    }
    rows
}

impl Storage for Computed {
    fn entries(&self) -> usize {
        self.rows * self.columns()
    }

    fn entries_of(&self, row: usize) -> nys_core::Result<Vec<(usize, f64)>> {
        Ok(self.features(row).into_iter().enumerate().collect())
    }

    /// This is a pass over the closeness. `Features::sweep` applies `L` before and after.
    fn sweep(&self, pass: &mut Share) -> nys_core::Result<()> {
        let (count, mut room, mut wide) = (pass.sweep.rows.len(), Vec::new(), Vec::new());
        pass.reserve(BLOCK);
        for first in (0..count).step_by(BLOCK) {
            let rows: Vec<usize> =
                (first..count.min(first + BLOCK)).map(|at| pass.sweep.rows.get(at)).collect();
            let rows = self.closeness(&rows, &mut room);
            if pass.sweep.inputs == 1 && pass.sweep.outputs <= 1 {
                vectorised(
                    #[inline(always)]
                    || Self::sweep_single(pass, first, &rows),
                );
            } else {
                Self::sweep_several(pass, first, &rows, &mut wide);
            }
        }
        Ok(())
    }

    fn column_sums(&self) -> nys_core::Result<(Vec<f64>, Vec<f64>)> {
        let (mut sums, mut squares) = (vec![0.0; self.columns()], vec![0.0; self.columns()]);
        for (column, value) in (0..self.rows).flat_map(|row| self.features(row).into_iter().enumerate()) {
            sums[column] += value;
            squares[column] += value * value;
        }
        Ok((sums, squares))
    }

    fn row_norms(&self) -> nys_core::Result<Vec<f64>> {
        Ok((0..self.rows).map(|row| self.features(row).iter().map(|value| value * value).sum()).collect())
    }

    fn largest(&self) -> Option<f64> {
        Some(LONGEST_ROW)
    }

    fn entry_cost(&self) -> Cost {
        let cost = READING_COST + self.computing_cost * (1.0 - self.kept_rows as f64 / self.rows as f64);
        Cost::new(cost, cost, cost)
    }

    fn home(&self) -> Home<'_> {
        Home::Nowhere
    }
}
