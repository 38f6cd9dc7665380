//! A pass over the rows: score each, turn its scores into coefficients, and add it up with them.
//!
//! A gradient, a curvature product and a prediction differ only in the middle step, so each reads
//! the data once.

use std::ops::Range;

use rayon::prelude::*;

use super::Features;

/// Below this many multiplications, waking a second thread costs more than it saves.
const PARALLEL_WORK: usize = 120_000;

#[derive(Debug, Clone)]
pub(crate) enum Rows<'a> {
    Range(Range<usize>),
    Listed(&'a [usize]),
}

impl Rows<'_> {
    pub fn all(rows: usize) -> Self {
        Self::Range(0..rows)
    }

    pub fn len(&self) -> usize {
        match self {
            Self::Range(range) => range.len(),
            Self::Listed(list) => list.len(),
        }
    }

    /// The matrix's row at this position of the pass.
    #[inline(always)]
    pub fn get(&self, position: usize) -> usize {
        match self {
            Self::Range(range) => range.start + position,
            Self::Listed(list) => list[position],
        }
    }

    fn part(&self, positions: Range<usize>) -> Self {
        match self {
            Self::Range(range) => Self::Range(range.start + positions.start..range.start + positions.end),
            Self::Listed(list) => Self::Listed(&list[positions]),
        }
    }
}

#[derive(Debug, Clone)]
pub(crate) struct Sweep<'a> {
    pub rows: Rows<'a>,
    /// What the rows are scored against, `[inputs, columns]`.
    pub vectors: &'a [f64],
    pub inputs: usize,
    /// Coefficients for each row.
    pub outputs: usize,
    /// Numbers that the caller keeps for each row.
    pub notes: usize,
    /// Whether f32 arithmetic will do, as it does for a sketch.
    pub rough: bool,
}

/// One row, in the middle of a pass.
pub(crate) struct Row<'a> {
    pub index: usize,
    /// `[inputs]`, free to overwrite.
    pub scores: &'a mut [f64],
    /// `[outputs]`, to fill.
    pub coefficients: &'a mut [f64],
    pub notes: &'a mut [f64],
}

/// Fills a row's coefficients, and returns its loss.
pub(crate) trait RowFn: Fn(Row) -> f64 + Sync {}

impl<F: Fn(Row) -> f64 + Sync> RowFn for F {}

pub(crate) struct Sums {
    pub loss: f64,
    /// The rows added up with their coefficients, `[outputs, columns]`.
    pub vectors: Vec<f64>,
    /// The coefficients added up, `[outputs]`.
    pub coefficients: Vec<f64>,
}

impl Sums {
    pub(super) fn new(outputs: usize, columns: usize) -> Self {
        Self { loss: 0.0, vectors: vec![0.0; outputs * columns], coefficients: vec![0.0; outputs] }
    }

    /// The middle step for the row at `position`.
    #[inline(always)]
    pub(super) fn visit(
        &mut self,
        (sweep, notes, each): (&Sweep, &mut [f64], &dyn RowFn),
        position: usize,
        scores: &mut [f64],
        coefficients: &mut [f64],
    ) {
        let notes = &mut notes[position * sweep.notes..][..sweep.notes];
        self.loss += each(Row { index: sweep.rows.get(position), scores, coefficients, notes });
        add(&mut self.coefficients, coefficients);
    }
}

#[inline(always)]
pub(super) fn add(sums: &mut [f64], more: &[f64]) {
    sums.iter_mut().zip(more).for_each(|(sum, more)| *sum += more);
}

impl Features {
    /// Runs `sweep`, on all threads if it is large. The split is fixed, so sums repeat exactly.
    pub(crate) fn sweep(&self, sweep: &Sweep, notes: &mut [f64], each: &dyn RowFn) -> nys_core::Result<Sums> {
        let rows = sweep.rows.len();
        let entries = (self.storage.entries() / self.rows + 8) * rows;
        // Each thread has its own sums, which must stay small beside its share of the data.
        let useful = (entries * sweep.inputs.max(1) / (PARALLEL_WORK / 2)).min(entries / self.columns);
        let threads = useful.min(rayon::current_num_threads()).min(rows);
        if threads < 2 || !self.storage.on_host() {
            return self.storage.sweep(sweep, notes, each);
        }
        let mut rest = notes;
        let shares: Vec<_> = (0..threads)
            .map(|thread| {
                let positions = rows * thread / threads..rows * (thread + 1) / threads;
                let notes;
                (notes, rest) = std::mem::take(&mut rest).split_at_mut(positions.len() * sweep.notes);
                (Sweep { rows: sweep.rows.part(positions), ..sweep.clone() }, notes)
            })
            .collect();
        let parts = shares.into_par_iter().map(|(share, notes)| self.storage.sweep(&share, notes, each));
        let mut parts = parts.collect::<nys_core::Result<Vec<Sums>>>()?;
        let mut total = parts.swap_remove(0);
        for part in parts {
            total.loss += part.loss;
            add(&mut total.vectors, &part.vectors);
            add(&mut total.coefficients, &part.coefficients);
        }
        Ok(total)
    }
}
