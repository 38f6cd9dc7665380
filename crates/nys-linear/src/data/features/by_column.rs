//! A table's features, held as its columns: 8 bytes for a number, and 2 for a category, however many there are.
//!
//! Numbers are standardised as they are read, so a standardised matrix shares its memory with the plain one.

use std::ops::Range;
use std::sync::Arc;

use faer::linalg::matmul::matmul;
use faer::linalg::matmul::triangular::{self, BlockStructure};
use faer::{Accum, Mat, MatMut, MatRef, Par};
use nys_core::internal::simd::vectorised;
use nys_optim::Cost;

use super::row_access::RowAccess;
use super::simd::{add_scaled, transpose};
use super::storage::{Home, Storage};
use super::sweep::{Rows, Share};

/// A run has about this many numbers, which stay in a core's cache, and its rows are within the two limits.
const RUN_NUMBERS: usize = 1 << 15;
const SHORTEST_RUN: usize = 32;
const LONGEST_RUN: usize = 512;
/// Rough nanoseconds of one core in a Gram matrix: to fetch a cell of a sampled row, for a pair of numbers, and for a
/// pair with an indicator in it.
const FETCH_COST: f64 = 3.0;
const NUMBER_PAIR_COST: f64 = 0.04;
const INDICATOR_PAIR_COST: f64 = 0.5;

/// One column of a table.
pub(crate) enum Column {
    Numbers(Vec<f64>),
    /// Each row's category, and how many there are. A row with a larger code is in none.
    Indicators(Vec<u16>, usize),
}

impl Column {
    pub fn numbers(mut values: Vec<f64>) -> Self {
        values.shrink_to_fit();
        Self::Numbers(values)
    }

    pub fn indicators(mut codes: Vec<u16>, count: usize) -> Self {
        codes.shrink_to_fit();
        Self::Indicators(codes, count)
    }
}

/// The feature at `place` is `(value - centre) * factor`.
#[derive(Clone)]
pub(super) struct Numbers {
    pub place: usize,
    pub values: Arc<Vec<f64>>,
    pub centre: f64,
    pub factor: f64,
}

impl Numbers {
    #[inline(always)]
    pub fn feature(&self, value: f64) -> f64 {
        (value - self.centre) * self.factor
    }
}

#[derive(Clone)]
struct Indicators {
    places: Range<usize>,
    codes: Arc<Vec<u16>>,
}

impl Indicators {
    /// The feature that is 1 in this row, if one is.
    #[inline(always)]
    fn place(&self, row: usize) -> Option<usize> {
        Some(self.places.start + usize::from(self.codes[row])).filter(|&place| place < self.places.end)
    }
}

pub(super) struct ByColumn {
    pub rows: usize,
    pub columns: usize,
    pub numbers: Vec<Numbers>,
    indicators: Vec<Indicators>,
    largest: f64,
}

impl ByColumn {
    /// The columns must be of one length, and their numbers finite.
    pub fn new(table: Vec<Column>) -> Self {
        let (mut rows, mut columns, mut numbers, mut indicators) = (0, 0, Vec::new(), Vec::new());
        for column in table {
            match column {
                Column::Numbers(values) => {
                    rows = values.len();
                    numbers.push(Numbers { place: columns, values: values.into(), centre: 0.0, factor: 1.0 });
                    columns += 1;
                }
                Column::Indicators(codes, count) => {
                    rows = codes.len();
                    indicators.push(Indicators { places: columns..columns + count, codes: codes.into() });
                    columns += count;
                }
            }
        }
        Self { rows, columns, numbers: Vec::new(), indicators, largest: 1.0 }.with_numbers(numbers)
    }

    /// The same indicators, beside these `numbers`.
    pub fn with_numbers(&self, numbers: Vec<Numbers>) -> Self {
        let largest_of = |own: &Numbers| {
            // As integers, the sizes have the same order, and their maximum vectorises.
            let sizes = own.values.iter().map(|&value| own.feature(value).abs().to_bits());
            f64::from_bits(vectorised(
                #[inline(always)]
                || sizes.max().unwrap_or(0),
            ))
        };
        let largest = numbers.iter().map(largest_of).fold(f64::from(!self.indicators.is_empty()), f64::max);
        Self { numbers, indicators: self.indicators.clone(), largest, ..*self }
    }

    /// A row's places and values, in no order.
    #[inline(always)]
    fn row(&self, row: usize) -> impl Iterator<Item = (usize, f64)> {
        let numbers = self.numbers.iter().map(move |own| (own.place, own.feature(own.values[row])));
        numbers.chain(self.indicators.iter().filter_map(move |own| Some((own.place(row)?, 1.0))))
    }

    fn run_length(&self) -> usize {
        (RUN_NUMBERS / self.numbers.len().max(1)).clamp(SHORTEST_RUN, LONGEST_RUN)
    }

    /// Fills `block` with the numbers of these `rows`, column after column.
    fn gather(&self, rows: &Rows, block: &mut Vec<f64>) {
        block.clear();
        vectorised(
            #[inline(always)]
            || {
                for own in &self.numbers {
                    match rows {
                        Rows::Range(range) => {
                            block.extend(own.values[range.clone()].iter().map(|&x| own.feature(x)))
                        }
                        Rows::Listed(list) => {
                            block.extend(list.iter().map(|&row| own.feature(own.values[row])))
                        }
                    }
                }
            },
        );
    }

    /// Calls `each` with the position and the place of every indicator that is 1 in these `rows`.
    #[inline(always)]
    fn for_each_indicator(&self, rows: &Rows, mut each: impl FnMut(usize, usize)) {
        for own in &self.indicators {
            for position in 0..rows.len() {
                if let Some(place) = own.place(rows.get(position)) {
                    each(position, place);
                }
            }
        }
    }
}

impl Storage for ByColumn {
    fn entries(&self) -> usize {
        self.rows * (self.numbers.len() + self.indicators.len())
    }

    fn entries_of(&self, row: usize) -> nys_core::Result<Vec<(usize, f64)>> {
        let mut entries: Vec<(usize, f64)> = self.row(row).collect();
        entries.sort_by_key(|&(place, _)| place);
        Ok(entries)
    }

    fn sweep(&self, pass: &mut Share) -> nys_core::Result<()> {
        let (sweep, width, run) = (pass.sweep, self.numbers.len(), self.run_length());
        let (inputs, outputs) = (sweep.inputs, sweep.outputs);
        // Both have one row for each feature.
        let (vectors, mut sums) =
            (transpose(sweep.vectors, inputs, self.columns), vec![0.0; self.columns * outputs]);
        let number_vectors =
            Mat::from_fn(width, inputs, |at, input| vectors[self.numbers[at].place * inputs + input]);
        let (mut number_sums, mut block) = (Mat::<f64>::zeros(width, outputs), Vec::new());
        pass.reserve(run);
        for start in (0..sweep.rows.len()).step_by(run) {
            let positions = start..sweep.rows.len().min(start + run);
            let (rows, count) = (sweep.rows.part(positions.clone()), positions.len());
            self.gather(&rows, &mut block);
            let numbers = MatRef::from_column_major_slice(&block, count, width);
            let scores = &mut pass.scores[..count * inputs];
            let found = MatMut::from_row_major_slice_mut(scores, count, inputs);
            matmul(found, Accum::Replace, numbers, &number_vectors, 1.0, Par::Seq);
            match inputs {
                1 => self.for_each_indicator(&rows, |position, place| scores[position] += vectors[place]),
                _ => self.for_each_indicator(&rows, |position, place| {
                    add_scaled(&mut scores[position * inputs..][..inputs], &vectors[place * inputs..], 1.0);
                }),
            }
            pass.visit(positions);
            let coefficients = &pass.coefficients[..count * outputs];
            match outputs {
                0 => continue,
                1 => self.for_each_indicator(&rows, |position, place| sums[place] += coefficients[position]),
                _ => self.for_each_indicator(&rows, |position, place| {
                    add_scaled(
                        &mut sums[place * outputs..][..outputs],
                        &coefficients[position * outputs..],
                        1.0,
                    );
                }),
            }
            let coefficients = MatRef::from_row_major_slice(coefficients, count, outputs);
            matmul(&mut number_sums, Accum::Add, numbers.transpose(), coefficients, 1.0, Par::Seq);
        }
        for (at, own) in self.numbers.iter().enumerate() {
            (0..outputs).for_each(|output| sums[own.place * outputs + output] = number_sums[(at, output)]);
        }
        pass.sums.vectors = transpose(&sums, self.columns, outputs);
        Ok(())
    }

    fn column_sums(&self) -> nys_core::Result<(Vec<f64>, Vec<f64>)> {
        let mut sums = vec![0.0; self.columns];
        self.for_each_indicator(&Rows::all(self.rows), |_, place| sums[place] += 1.0);
        let mut squares = sums.clone();
        for own in &self.numbers {
            let features = own.values.iter().map(|&value| own.feature(value));
            (sums[own.place], squares[own.place]) =
                features.fold((0.0, 0.0), |(sum, square), x| (sum + x, square + x * x));
        }
        Ok((sums, squares))
    }

    fn row_norms(&self) -> nys_core::Result<Vec<f64>> {
        Ok((0..self.rows).map(|row| self.row(row).map(|(_, value)| value * value).sum()).collect())
    }

    fn largest(&self) -> Option<f64> {
        Some(self.largest)
    }

    fn entry_cost(&self) -> Cost {
        // Rough nanoseconds on two cores, between those of dense and of sparse rows.
        Cost::new(0.5, 0.5, 0.15)
    }

    fn widest_row(&self) -> Option<usize> {
        Some(self.numbers.len() + self.indicators.len())
    }

    fn home(&self) -> Home<'_> {
        Home::Host(self)
    }
}

impl RowAccess for ByColumn {
    fn gram(&self, rows: &[(usize, f64)], _allows_f32: bool) -> Mat<f64> {
        // The appended 1 counts as one more number.
        let places: Vec<usize> = self.numbers.iter().map(|own| own.place).chain([self.columns]).collect();
        let width = places.len();
        let mut total = Mat::zeros(self.columns + 1, self.columns + 1);
        // Numbers with numbers, and numbers with each indicator.
        let (mut among, mut across) =
            (Mat::<f64>::zeros(width, width), Mat::<f64>::zeros(width, self.columns));
        let (mut block, mut ones) = (Vec::new(), Vec::new());
        for run in rows.chunks(self.run_length()) {
            let list: Vec<usize> = run.iter().map(|&(row, _)| row).collect();
            self.gather(&Rows::Listed(&list), &mut block);
            block.extend(run.iter().map(|_| 1.0));
            let numbers = MatRef::from_column_major_slice(&block, run.len(), width);
            let weighted =
                Mat::from_fn(width, run.len(), |at, position| run[position].1 * numbers[(position, at)]);
            let (lower, whole) = (BlockStructure::TriangularLower, BlockStructure::Rectangular);
            triangular::matmul(
                &mut among,
                lower,
                Accum::Add,
                &weighted,
                whole,
                numbers,
                whole,
                1.0,
                Par::Seq,
            );
            for (position, &(row, weight)) in run.iter().enumerate() {
                ones.clear();
                ones.extend(self.indicators.iter().filter_map(|own| own.place(row)));
                for (first, &place) in ones.iter().enumerate() {
                    add_scaled(across.col_as_slice_mut(place), weighted.col_as_slice(position), 1.0);
                    ones[first..].iter().for_each(|&later| total[(later, place)] += weight);
                }
            }
        }
        for (at, &place) in places.iter().enumerate() {
            (0..=at).for_each(|earlier| total[(place, places[earlier])] = among[(at, earlier)]);
            for indicator in self.indicators.iter().flat_map(|own| own.places.clone()) {
                total[(place.max(indicator), place.min(indicator))] = across[(at, indicator)];
            }
        }
        total
    }

    fn gram_cost(&self, _allows_f32: bool) -> f64 {
        let (numbers, indicators) = (self.numbers.len() as f64 + 1.0, self.indicators.len() as f64);
        FETCH_COST * (numbers + indicators)
            + NUMBER_PAIR_COST * numbers * numbers / 2.0
            + INDICATOR_PAIR_COST * indicators * (numbers + indicators / 2.0)
    }

    fn descend(&self, order: &[usize], weights: &mut [f64], step: &mut dyn FnMut(usize, f64) -> f64) {
        for (at, &row) in order.iter().enumerate() {
            let times = step(at, self.row(row).map(|(place, value)| value * weights[place]).sum());
            self.row(row).for_each(|(place, value)| weights[place] += times * value);
        }
    }
}
