//! A file's rows while they are read, in little more memory than they will need afterwards.

use super::fields;
use super::lines::LineSink;
use crate::data::dataset::Dataset;
use crate::data::features::matrix::Features;
use crate::error::{Error, Result};
use crate::text::{loses_digits, quoted};

/// A full vector grows by its length over this. Doubling could leave half of it unused.
const GROWTH_DIVISOR: usize = 8;
const SMALLEST_GROWTH: usize = 1024;
/// A gap is written seven bits to a byte, and this bit says that more follow.
const MORE: u8 = 0x80;
const END_OF_ROW: u8 = 0;
/// The most blank lines in a row, in a file without labels.
const MOST_EMPTY_ROWS: usize = 10_000_000;
const OUT_OF_MEMORY: &str = "there is not enough memory for the data";

#[derive(Default)]
pub(super) struct Rows {
    labels: Vec<f64>,
    values: Vec<f64>,
    /// For each value, how far its index is above the one before; a row's first counts from -1. In dense data
    /// that takes a byte, where the index would take four.
    gaps: Vec<u8>,
    highest: u32,
    pub has_zero: bool,
    refuses_zero: bool,
    /// Whether rows start with a label. If that is open, the first row decides.
    pub has_labels: Option<bool>,
    /// The number of the last line that was not blank, and the blank lines since the last row.
    last_line: usize,
    blank_lines: usize,
    /// The first label that f64 does not hold as it is written.
    rounded_label: Option<String>,
}

impl LineSink for Rows {
    fn push_line(&mut self, line: &str, number: usize) -> std::result::Result<(), String> {
        self.reach(number);
        // Joined files carry byte-order marks inside, and DOS ends a file with Ctrl-Z.
        let mut parts = line.trim_matches(['\u{feff}', '\u{1a}']).split_whitespace().peekable();
        let Some(&first) = parts.peek() else { return Ok(()) };
        let mut label = 0.0;
        if *self.has_labels.get_or_insert_with(|| !first.contains(':')) {
            label = fields::label(first, line)?;
            if self.rounded_label.is_none() && loses_digits(first) {
                self.rounded_label = Some(format!("{} on line {number}", quoted(first)));
            }
            parts.next();
        } else if !first.contains(':') {
            return Err("this row has a label, and the first has none".into());
        }
        self.push_empty_rows()?;
        push(&mut self.labels, label)?;
        let mut previous = None;
        for field in parts.filter(|field| !field.starts_with("qid:")) {
            let (index, value) = fields::entry(field, line, previous.is_none())?;
            let gap = match previous.replace(index) {
                None => index + 1,
                Some(previous) if previous < index => index - previous,
                Some(previous) if previous == index => return Err(format!("index {index} is repeated")),
                Some(previous) => {
                    return Err(format!("index {index} follows {previous}: indices must be in rising order"));
                }
            };
            self.push_gap(gap)?;
            push(&mut self.values, value)?;
            self.highest = self.highest.max(index);
            self.has_zero |= index == 0;
        }
        if self.has_zero && self.refuses_zero {
            return Err("index 0 appears, but indices are to count from 1".into());
        }
        push(&mut self.gaps, END_OF_ROW)
    }

    fn push_comment(&mut self, number: usize) {
        self.reach(number);
    }

    fn bytes_held(&self) -> usize {
        size_of::<f64>() * (self.labels.len() + self.values.len()) + self.gaps.len()
    }
}

impl Rows {
    pub fn new(refuses_zero: bool, needs_labels: bool) -> Self {
        Self { refuses_zero, has_labels: needs_labels.then_some(true), ..Self::default() }
    }

    pub fn is_empty(&self) -> bool {
        self.labels.is_empty()
    }

    /// Notes the line with this `number`, which is not blank.
    fn reach(&mut self, number: usize) {
        self.blank_lines += number.saturating_sub(self.last_line + 1);
        self.last_line = number;
    }

    /// Takes the blank lines at the end of a file of so many `lines`.
    pub fn end(&mut self, lines: usize) -> std::result::Result<(), String> {
        self.reach(lines + 1);
        self.push_empty_rows()
    }

    /// Without a label, a row that has no features is written as a blank line.
    fn push_empty_rows(&mut self) -> std::result::Result<(), String> {
        let count = std::mem::take(&mut self.blank_lines);
        if self.has_labels != Some(false) {
            return Ok(());
        }
        if count > MOST_EMPTY_ROWS {
            return Err(format!("over {MOST_EMPTY_ROWS} blank lines end here, and each would be a row"));
        }
        (0..count)
            .try_for_each(|_| push(&mut self.labels, 0.0).and_then(|()| push(&mut self.gaps, END_OF_ROW)))
    }

    fn push_gap(&mut self, mut gap: u32) -> std::result::Result<(), String> {
        while gap >= u32::from(MORE) {
            push(&mut self.gaps, gap as u8 | MORE)?;
            gap >>= 7;
        }
        push(&mut self.gaps, gap as u8)
    }

    pub fn into_dataset(self, zero_based: bool) -> Result<Dataset> {
        let Self { mut labels, mut values, gaps, highest, rounded_label, .. } = self;
        labels.shrink_to_fit();
        let first = u32::from(!zero_based);
        let (rows, columns) = (labels.len(), (highest + 1 - first).max(1) as usize);
        let each_row = gaps.split(|&byte| byte == END_OF_ROW).take(rows).map(|row| columns_of(row, first));
        // From two thirds of the entries on, dense rows are no larger, and faster.
        let features = if 3 * values.len() / 2 / rows < columns {
            values.shrink_to_fit();
            let (mut offsets, mut indices) = (with_room(rows + 1)?, with_room(values.len())?);
            offsets.push(0);
            for row in each_row {
                indices.extend(row);
                offsets.push(indices.len());
            }
            Features::sparse(offsets, indices, values, columns)?
        } else {
            let places =
                each_row.enumerate().flat_map(|(row, own)| own.map(move |at| row * columns + at as usize));
            Features::dense_f64(spread(values, rows * columns, places)?, columns)?
        };
        let mut data = Dataset::new(features, labels)?;
        data.origin.zero_based = Some(zero_based);
        data.origin.rounded_label = rounded_label;
        Ok(data)
    }
}

/// The columns, counted from 0, that one row's `gaps` stand for, if the file's indices count from `first`.
fn columns_of(gaps: &[u8], first: u32) -> impl Iterator<Item = u32> {
    let gap = |bytes: &[u8]| bytes.iter().rfold(0, |gap, byte| gap << 7 | u32::from(byte & !MORE));
    gaps.split_inclusive(|&byte| byte < MORE).scan(0, move |next_index, bytes| {
        *next_index += gap(bytes);
        Some(*next_index - 1 - first)
    })
}

/// `length` numbers, in the same buffer: `values` at their rising `places`, and zeros between.
fn spread(mut values: Vec<f64>, length: usize, places: impl Iterator<Item = usize>) -> Result<Vec<f64>> {
    let (count, zeros) = (values.len(), length - values.len());
    values.try_reserve_exact(zeros).map_err(|_| Error::Data(OUT_OF_MEMORY.into()))?;
    values.resize(length, 0.0);
    values.shrink_to_fit();
    // From the far end, each value moves back to a place that is free.
    values.copy_within(..count, zeros);
    values[..zeros].fill(0.0);
    for (from, to) in (zeros..).zip(places) {
        values[to] = std::mem::take(&mut values[from]);
    }
    Ok(values)
}

fn with_room<T>(length: usize) -> Result<Vec<T>> {
    let mut items = Vec::new();
    items.try_reserve_exact(length).map_err(|_| Error::Data(OUT_OF_MEMORY.into()))?;
    Ok(items)
}

fn push<T>(items: &mut Vec<T>, item: T) -> std::result::Result<(), String> {
    if items.len() == items.capacity() {
        items
            .try_reserve_exact(SMALLEST_GROWTH.max(items.len() / GROWTH_DIVISOR))
            .map_err(|_| OUT_OF_MEMORY)?;
    }
    items.push(item);
    Ok(())
}
