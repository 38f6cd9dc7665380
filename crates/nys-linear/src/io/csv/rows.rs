//! A table's rows below its header, in batches.

use std::collections::HashSet;
use std::io::{self, Chain, Cursor, Read};

use csv::ByteRecord;
use encoding_rs::{Encoding, UTF_8};

use super::cell::{is_missing, is_missing_class, text};
use super::counts::{Counts, add};
use super::fault::Fault;
use super::layout::{HEAD_BYTES, Layout, csv_reader};
use super::lines::Lines;
use super::number::Number;
use super::quotes::{joined_lines, swallowing_cell};
use super::settings::{ENCODING, LONGEST_CELL, LONGEST_ROW, QUOTES, Settings};
use crate::text::{Text, unreadable};

/// A batch ends at about this many cells or bytes, which stay in a core's cache.
const BATCH_CELLS: usize = 1 << 15;
const BATCH_BYTES: usize = 1 << 20;

#[derive(Default)]
pub(super) struct Row {
    pub cells: ByteRecord,
    /// Where it starts.
    pub line: usize,
    /// Empty rows just above it, if those are kept.
    pub empty_rows_before: usize,
}

/// Some rows. Their memory serves batch after batch.
#[derive(Default)]
pub(super) struct Batch {
    rows: Vec<Row>,
    length: usize,
}

impl Batch {
    pub fn rows(&self) -> &[Row] {
        &self.rows[..self.length]
    }
}

/// Which rows count.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Keep {
    /// For a fit: those with a value, or a class, in the column at this place.
    WithValue(usize),
    WithClass(usize),
    /// For predictions, which must stay beside their rows: all up to the last that holds anything.
    All,
}

pub(super) struct Rows<'a> {
    csv: csv::Reader<Watched<'a>>,
    settings: &'a Settings,
    separator: u8,
    names: Vec<String>,
    /// The header's cells in lower case. Only a row that ends in one can be a header again.
    header_cells: HashSet<Vec<u8>, foldhash::fast::RandomState>,
    lowered: Vec<u8>,
    are_names_numbers: bool,
    /// Cells up to the last that has a name.
    named: usize,
    /// Lines above the header, and the line on which the last row ended.
    title_lines: usize,
    last_line: usize,
    pub counts: Counts,
}

impl<'a> Rows<'a> {
    /// Finds the header of the table in `bytes`, which should hold the `wanted` names, and reads past it.
    pub fn open(
        bytes: impl Read + Send + 'a,
        wanted: &[&str],
        settings: &'a Settings,
    ) -> Result<(Self, Layout), Fault> {
        let text = Text::open(bytes, "a table in text: save it as CSV", settings.text_encoding())
            .map_err(|cause| Fault::at(1, cause))?;
        let (mut lines, mut head) = (Lines::new(text), Vec::new());
        lines
            .by_ref()
            .take(HEAD_BYTES)
            .read_to_end(&mut head)
            .map_err(|error| Fault::at(1, unreadable(error)))?;
        let layout = Layout::find(&head, wanted, settings)?;
        let above_header = head[..layout.offset].split(|&byte| byte == b'\n').filter(|line| !is_blank(line));
        let counts = Counts::below(above_header.count(), layout.line);
        let mut head = Cursor::new(head);
        head.set_position(layout.offset as u64);
        let watched = Watched { bytes: head.chain(lines), since_row: 0, has_ended: false };
        let mut rows = Self {
            csv: csv_reader(watched, layout.separator, settings),
            settings,
            separator: layout.separator,
            names: layout.names.clone(),
            header_cells: HashSet::default(),
            lowered: Vec::new(),
            are_names_numbers: layout
                .names
                .iter()
                .all(|name| name.is_empty() || Number::parse(name).is_some()),
            named: layout.names.iter().rposition(|name| !name.is_empty()).map_or(0, |last| last + 1),
            title_lines: layout.line - 1,
            last_line: layout.line - 1,
            counts,
        };
        let mut header = Row::default();
        rows.read_any(&mut header)?;
        if header.cells.len() + usize::from(layout.has_row_names) != layout.names.len() {
            return Err(Fault::at(layout.line, format!("the header is over {} MiB long", HEAD_BYTES >> 20)));
        }
        rows.header_cells = header.cells.iter().map(|cell| cell.trim_ascii().to_ascii_lowercase()).collect();
        Ok((rows, layout))
    }

    /// Fills `batch` with the next rows. It is empty after the last. After a fault, it holds the rows above that.
    pub fn read_batch(&mut self, batch: &mut Batch, keep: Keep) -> Result<(), Fault> {
        let (mut cells, mut bytes) = (0, 0);
        batch.length = 0;
        while cells < BATCH_CELLS && bytes < BATCH_BYTES {
            if batch.length == batch.rows.len() {
                batch.rows.push(Row::default());
            }
            let row = &mut batch.rows[batch.length];
            if !self.read_kept(row, keep)? {
                break;
            }
            cells += (1 + row.empty_rows_before) * row.cells.len();
            bytes += row.cells.as_slice().len();
            batch.length += 1;
        }
        Ok(())
    }

    /// Fails if the text so far, or the memory `held` for it, is far beyond the file's size.
    pub fn check_expansion(&self, held: usize) -> Result<(), Fault> {
        let (_, lines) = self.csv.get_ref().bytes.get_ref();
        lines.text.check_expansion(held).map_err(|cause| Fault::at(self.last_line, cause))
    }

    /// That of the text so far, unless that is ASCII.
    pub fn encoding(&self) -> Option<&'static Encoding> {
        self.csv.get_ref().bytes.get_ref().1.text.encoding
    }

    /// Fails if the `row` held bytes that are no text in the file's encoding.
    fn check_decoding(&self, row: &Row) -> Result<(), Fault> {
        let Some(encoding) = self.encoding() else { return Ok(()) };
        // A decoder writes this character for such bytes. UTF-8 is not decoded.
        let is_replaced = |text: &str| encoding != UTF_8 && text.contains(char::REPLACEMENT_CHARACTER);
        let bytes = row.cells.as_slice();
        if bytes.is_ascii() || std::str::from_utf8(bytes).is_ok_and(|text| !is_replaced(text)) {
            return Ok(());
        }
        let name = encoding.name();
        Err(Fault::at(
            row.line,
            format!("the row is not {name}: save the whole file in one encoding, or give {ENCODING}"),
        ))
    }

    /// Reads the next row that counts. Returns whether there is one.
    fn read_kept(&mut self, row: &mut Row, keep: Keep) -> Result<bool, Fault> {
        let mut empty_rows = 0;
        loop {
            let line_before = self.last_line;
            if !self.read_any(row)? {
                return Ok(false);
            }
            // In a table of one column, a blank line is an empty row.
            if self.named == 1 {
                empty_rows += row.line - line_before - 1;
            }
            if is_blank(row.cells.as_slice()) {
                empty_rows += usize::from(row.cells.len() >= self.named);
            } else if self.is_data(row, keep)? {
                break;
            }
            self.check_expansion(empty_rows * self.named * size_of::<f64>())?;
        }
        row.empty_rows_before = if keep == Keep::All { empty_rows } else { 0 };
        self.counts.keep(row.line, row.empty_rows_before);
        Ok(true)
    }

    /// Whether a row that is not blank counts. Fails if it does not fit the header.
    fn is_data(&mut self, Row { cells, line, .. }: &Row, keep: Keep) -> Result<bool, Fault> {
        let (found, expected) = (cells.len(), self.named);
        let misfit = |hint: &str| {
            Fault::at(*line, format!("the row has {found} cells, and the header {expected}: {hint}"))
        };
        if found < expected {
            return Err(misfit("is it a note below the table, or is the file truncated?"));
        }
        if found > self.names.len() && !cells.iter().skip(self.names.len()).all(is_blank) {
            return Err(misfit("put quotes around a cell that holds the separator, and name every column"));
        }
        if self.is_header_again(cells, *line)? {
            return Ok(false);
        }
        let has_target = match keep {
            Keep::WithValue(place) => !is_missing(&text(&cells[place]), self.settings),
            Keep::WithClass(place) => {
                let class = text(&cells[place]);
                let is_missing = is_missing_class(&class, self.settings);
                if is_missing
                    && !class.is_empty()
                    && !self.settings.missing.iter().any(|named| *named == class)
                {
                    self.counts.missing_class.get_or_insert_with(|| class.into());
                }
                !is_missing
            }
            Keep::All => true,
        };
        self.counts.without_target += usize::from(!has_target);
        Ok(has_target)
    }

    /// Whether a row repeats the header, as joined files do. Fails if it has the names in another order.
    fn is_header_again(&mut self, cells: &ByteRecord, line: usize) -> Result<bool, Fault> {
        if self.named < 2 {
            return Ok(false);
        }
        self.lowered.clear();
        self.lowered.extend(cells[self.named - 1].trim_ascii().iter().map(u8::to_ascii_lowercase));
        if !self.header_cells.contains(&self.lowered) {
            return Ok(false);
        }
        let names = &self.names[..self.named];
        let is_same = names.iter().zip(cells).all(|(name, cell)| text(cell).eq_ignore_ascii_case(name));
        // Numbers may be data, unless a byte-order mark shows that a file starts there.
        let may_be_data = self.are_names_numbers && !cells[0].starts_with("\u{feff}".as_bytes());
        if is_same {
            add(&mut self.counts.headers[usize::from(may_be_data)], 1, line);
        } else if !may_be_data {
            let found: HashSet<String> = cells.iter().map(|cell| text(cell).to_ascii_lowercase()).collect();
            if names.iter().all(|name| found.contains(&name.to_ascii_lowercase())) {
                return Err(Fault::at(line, "this is the header again, with its columns in another order"));
            }
        }
        Ok(is_same && !may_be_data)
    }

    /// Reads the next row that is not a blank line. Returns whether there is one.
    fn read_any(&mut self, row: &mut Row) -> Result<bool, Fault> {
        let is_row = self.csv.read_byte_record(&mut row.cells);
        let (is_too_long, has_ended) =
            (self.csv.get_ref().since_row > LONGEST_ROW, self.csv.get_ref().has_ended);
        self.csv.get_mut().since_row = 0;
        let next_line = self.title_lines + self.csv.position().line() as usize;
        let is_row = is_row.map_err(|error| Fault::at(next_line, unreadable(error.into())))?;
        if is_too_long {
            let cause =
                format!("the row is over the limit of {} MiB: is a quote not closed?", LONGEST_ROW >> 20);
            return Err(Fault::at(self.last_line + 1, cause));
        }
        if !is_row {
            return Ok(false);
        }
        // Every line ends in a line feed, so only an open quote takes a row to the end of the file.
        let end = if has_ended { next_line } else { next_line - 1 };
        let is_next_line = end == self.last_line + 1;
        row.line =
            if is_next_line { end } else { end - memchr::memchr_iter(b'\n', row.cells.as_slice()).count() };
        self.last_line = end;
        if has_ended {
            return Err(Fault::at(row.line, "a quote is not closed"));
        }
        self.check_decoding(row)?;
        if row.cells.as_slice().len() > LONGEST_CELL
            && let Some(place) = row.cells.iter().position(|cell| cell.len() > LONGEST_CELL)
        {
            let cause =
                format!("the cell is over the limit of {} KiB: is a quote not closed?", LONGEST_CELL >> 10);
            return Err(
                Fault::at(row.line, cause).in_column(place, self.names.get(place).map_or("", String::as_str))
            );
        }
        if end > row.line {
            if let Some(place) =
                swallowing_cell(&row.cells, self.separator).filter(|_| self.settings.quotes.is_none())
            {
                let cause = format!(
                    "a quote opens here, and takes in the rows up to line {end}: remove it, or see {QUOTES}"
                );
                return Err(Fault::at(row.line, cause)
                    .in_column(place, self.names.get(place).map_or("", String::as_str)));
            }
            add(&mut self.counts.joined, joined_lines(&row.cells), row.line);
        }
        Ok(true)
    }
}

/// Whether `bytes` are spaces and control characters, such as the Ctrl-Z with which DOS ends a file.
fn is_blank(bytes: &[u8]) -> bool {
    bytes.iter().all(|&byte| byte <= b' ')
}

/// Text that ends early if a row is too long, as the `csv` crate would hold a row of any length.
struct Watched<'a> {
    bytes: Chain<Cursor<Vec<u8>>, Lines<'a>>,
    /// Bytes read since the last row.
    since_row: usize,
    has_ended: bool,
}

impl Read for Watched<'_> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let length = if self.since_row > LONGEST_ROW { 0 } else { self.bytes.read(buffer)? };
        self.since_row += length;
        self.has_ended = length == 0;
        Ok(length)
    }
}
