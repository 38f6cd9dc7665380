//! A pass over the rows: score each, turn its scores into coefficients, and add it up with them.
//!
//! A gradient, a curvature product and a prediction differ only in the middle step, so each reads
//! the data once.

use std::ops::Range;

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

    pub(super) fn part(&self, positions: Range<usize>) -> Self {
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
    pub allows_f32: bool,
}

/// Some rows, in the middle of a pass.
pub(crate) struct RowRun<'a> {
    pub rows: &'a [usize],
    /// `[rows, inputs]`, free to overwrite.
    pub scores: &'a mut [f64],
    /// `[rows, outputs]`, to fill.
    pub coefficients: &'a mut [f64],
}

/// Fills a run's coefficients, and returns its loss.
pub(crate) trait RowRunFn: Fn(RowRun) -> f64 + Sync {}

impl<F: Fn(RowRun) -> f64 + Sync> RowRunFn for F {}

pub(crate) struct Sums {
    pub loss: f64,
    /// The rows added up with their coefficients, `[outputs, columns]`.
    pub vectors: Vec<f64>,
    /// The coefficients added up, `[outputs]`.
    pub coefficients: Vec<f64>,
}

/// One thread's share of a pass. A storage fills `scores`, calls [`visit`](Self::visit), and adds the
/// rows to `sums.vectors` with the `coefficients`.
pub(super) struct Share<'a> {
    pub sweep: &'a Sweep<'a>,
    pub scores: Vec<f64>,
    pub coefficients: Vec<f64>,
    pub sums: Sums,
    rows: Vec<usize>,
    kept: &'a mut [f64],
    each: &'a dyn RowRunFn,
}

impl<'a> Share<'a> {
    pub fn new(sweep: &'a Sweep<'a>, columns: usize, kept: &'a mut [f64], each: &'a dyn RowRunFn) -> Self {
        let sums = Sums {
            loss: 0.0,
            vectors: vec![0.0; sweep.outputs * columns],
            coefficients: vec![0.0; sweep.outputs],
        };
        Self { sweep, scores: Vec::new(), coefficients: Vec::new(), sums, rows: Vec::new(), kept, each }
    }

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
        self.sums.loss += (self.each)(RowRun { rows: &self.rows, scores, coefficients });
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
