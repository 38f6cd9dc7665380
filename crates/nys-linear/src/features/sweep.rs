//! A pass over the rows: score each, turn its scores into coefficients, and add it up with them.
//!
//! A gradient, a curvature product and a prediction differ only in the middle step, so each reads
//! the data once.

use std::ops::Range;

use nys_core::internal::threads;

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
    /// Whether f32 arithmetic will do, as it does for a sketch.
    pub rough: bool,
}

/// Some rows, in the middle of a pass.
pub(crate) struct Run<'a> {
    pub rows: &'a [usize],
    /// `[rows, inputs]`, free to overwrite.
    pub scores: &'a mut [f64],
    /// `[rows, outputs]`, to fill.
    pub coefficients: &'a mut [f64],
}

/// Fills a run's coefficients, and returns its loss.
pub(crate) trait RunFn: Fn(Run) -> f64 + Sync {}

impl<F: Fn(Run) -> f64 + Sync> RunFn for F {}

pub(crate) struct Sums {
    pub loss: f64,
    /// The rows added up with their coefficients, `[outputs, columns]`.
    pub vectors: Vec<f64>,
    /// The coefficients added up, `[outputs]`.
    pub coefficients: Vec<f64>,
}

/// One thread's share of a pass. A storage fills `scores`, calls [`visit`](Self::visit), and adds the
/// rows to `sums.vectors` with the `coefficients`.
pub(super) struct Pass<'a> {
    pub sweep: &'a Sweep<'a>,
    pub scores: Vec<f64>,
    pub coefficients: Vec<f64>,
    pub sums: Sums,
    rows: Vec<usize>,
    kept: &'a mut [f64],
    each: &'a dyn RunFn,
}

impl Pass<'_> {
    /// Makes room for runs of up to `rows` rows.
    pub fn reserve(&mut self, rows: usize) {
        self.scores.resize(rows * self.sweep.inputs, 0.0);
        self.coefficients.resize(rows * self.sweep.outputs, 0.0);
    }

    /// The middle step for the rows at these `positions` of the pass.
    #[inline(always)]
    pub fn visit(&mut self, positions: impl Iterator<Item = usize> + Clone) {
        let Sweep { inputs, outputs, .. } = *self.sweep;
        self.rows.clear();
        match &self.sweep.rows {
            Rows::Range(range) => self.rows.extend(positions.clone().map(|position| range.start + position)),
            Rows::Listed(list) => self.rows.extend(positions.clone().map(|position| list[position])),
        }
        let scores = &mut self.scores[..self.rows.len() * inputs];
        let coefficients = &mut self.coefficients[..self.rows.len() * outputs];
        self.sums.loss += (self.each)(Run { rows: &self.rows, scores, coefficients });
        match outputs {
            0 => {}
            1 => self.sums.coefficients[0] += coefficients.iter().sum::<f64>(),
            _ => coefficients.chunks(outputs).for_each(|row| add(&mut self.sums.coefficients, row)),
        }
        match (self.kept.is_empty(), inputs) {
            (true, _) => {}
            (false, 1) => positions.zip(scores).for_each(|(position, score)| self.kept[position] = *score),
            _ => positions.zip(scores.chunks(inputs)).for_each(|(position, scores)| {
                self.kept[position * inputs..][..inputs].copy_from_slice(scores);
            }),
        }
    }
}

#[inline(always)]
pub(super) fn add(sums: &mut [f64], more: &[f64]) {
    sums.iter_mut().zip(more).for_each(|(sum, more)| *sum += more);
}

impl Features {
    /// Runs `sweep`, on all threads if it is large. The split is fixed, so sums repeat exactly.
    /// Unless it is empty, `kept` (`[rows, inputs]`) gets what `each` left in the scores.
    pub(crate) fn sweep(&self, sweep: &Sweep, kept: &mut [f64], each: &dyn RunFn) -> nys_core::Result<Sums> {
        let rows = sweep.rows.len();
        let entries = (self.storage.entries() / self.rows + 8) * rows;
        // Each thread has its own sums, which must stay small beside its share of the data.
        let useful = (entries * sweep.inputs.max(1) / (PARALLEL_WORK / 2)).min(entries / self.columns);
        let threads = if self.storage.on_host() { useful.clamp(1, rayon::current_num_threads()) } else { 1 };
        let share = rows.div_ceil(threads);
        let run = |start: usize, kept: &mut [f64]| {
            let sweep = &Sweep { rows: sweep.rows.part(start..rows.min(start + share)), ..sweep.clone() };
            let zeros = |length| vec![0.0; sweep.outputs * length];
            let sums = Sums { loss: 0.0, vectors: zeros(self.columns), coefficients: zeros(1) };
            let mut pass =
                Pass { sweep, scores: zeros(0), coefficients: zeros(0), sums, rows: Vec::new(), kept, each };
            self.storage.sweep(&mut pass).map(|()| pass.sums)
        };
        if share == rows {
            return run(0, kept);
        }
        let mut kept = kept.chunks_mut((share * sweep.inputs).max(1));
        let shares = (0..rows).step_by(share).map(|start| (start, kept.next().unwrap_or_default())).collect();
        let mut parts = threads::map(shares, |(start, kept)| run(start, kept));
        let mut total = parts.remove(0)?;
        for part in parts {
            let part = part?;
            total.loss += part.loss;
            add(&mut total.vectors, &part.vectors);
            add(&mut total.coefficients, &part.coefficients);
        }
        Ok(total)
    }
}
