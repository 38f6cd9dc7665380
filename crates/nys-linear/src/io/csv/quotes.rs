//! Telling a cell with line breaks from the rows that a stray quote has swallowed.

use csv::ByteRecord;

use super::cell::text;
use super::number::Number;

/// So many lines within a cell that each have a row's cells are no chance.
const TELLING_LINES: usize = 2;

/// The lines after its first that a row's `cells` go on over, without the blank ones.
pub(super) fn joined_lines(cells: &ByteRecord) -> usize {
    let later_lines = |cell: &[u8]| {
        let lines: Vec<&[u8]> = cell.split(|&byte| byte == b'\n').skip(1).collect();
        // The last one holds at least the closing quote.
        lines
            .split_last()
            .map_or(0, |(_, inner)| 1 + inner.iter().filter(|line| !line.trim_ascii().is_empty()).count())
    };
    cells.iter().map(later_lines).sum()
}

/// The place of a cell that holds the end of one row, perhaps some whole ones, and the start of another.
pub(super) fn swallowing_cell(cells: &ByteRecord, separator: u8) -> Option<usize> {
    let is_number = |cell: &[u8]| Number::parse(&text(cell)).is_some();
    let swallows = |&(place, cell): &(usize, &[u8])| {
        let split = |line| <[u8]>::split(line, |&byte| byte == separator).collect::<Vec<&[u8]>>();
        let lines: Vec<Vec<&[u8]>> = cell.split(|&byte| byte == b'\n').map(split).collect();
        let [first, inner @ .., last] = &lines[..] else { return false };
        let inner: Vec<_> =
            inner.iter().filter(|line| line.len() > 1 || !line[0].trim_ascii().is_empty()).collect();
        let fits = first.len() == cells.len() - place
            && last.len() == place + 1
            && inner.iter().all(|line| line.len() == cells.len());
        // Each of the other columns then has a value in the cell, and one beside it.
        let pairs =
            || last[..place].iter().zip(cells).chain(first[1..].iter().zip(cells.iter().skip(place + 1)));
        fits && (inner.len() >= TELLING_LINES
            || pairs().any(|(within, beside)| is_number(within) && is_number(beside)))
    };
    cells.iter().enumerate().find(swallows).map(|(place, _)| place)
}
