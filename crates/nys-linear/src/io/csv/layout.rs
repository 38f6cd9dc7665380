//! Finding a table's separator and its header, which may stand below a title.
//!
//! The reader knows the names of some columns. The header is the row that holds them, and the separator is the one
//! that makes them cells of their own. So neither is a guess.

use std::collections::{HashMap, HashSet};

use csv::ByteRecord;

use super::cell::text;
use super::fault::Fault;
use super::number::Number;
use super::settings::{HEADER_LINE, MOST_COLUMNS, SEPARATOR, Settings};
use crate::text::{normalised, quoted};

/// The header is sought in this many bytes, and this many lines.
pub(super) const HEAD_BYTES: u64 = 4 << 20;
const HEAD_LINES: usize = 100;
const SEPARATORS: [u8; 4] = *b",;\t|";
/// A message lists up to this many columns.
const MOST_LISTED: usize = 20;

pub(super) struct Layout {
    pub separator: u8,
    /// Where the header starts: its line, counted from 1, and its byte.
    pub line: usize,
    pub offset: usize,
    /// Empty for a column that has none.
    pub names: Vec<String>,
    /// Whether the header lacks a cell for the first column, as R writes it. `names` has one all the same.
    pub has_row_names: bool,
    places: HashMap<String, Vec<usize>>,
}

/// A row that may be the header.
#[derive(Clone, Copy)]
struct Candidate {
    separator: u8,
    line: usize,
    offset: usize,
    /// Its cells that are not empty, and how many of the wanted names they hold.
    filled: usize,
    wanted: usize,
}

impl Layout {
    /// The layout of the table that starts with `head`, and should have columns with the `wanted` names.
    pub fn find(head: &[u8], wanted: &[&str], settings: &Settings) -> Result<Self, Fault> {
        if let Some(at) = memchr::memchr(0, head) {
            let line = 1 + memchr::memchr_iter(b'\n', &head[..at]).count();
            return Err(Fault::at(line, "the line holds bytes that are not text"));
        }
        let wanted: HashSet<String> = wanted.iter().map(|name| key(name)).collect();
        let separators = settings.separator.map_or(SEPARATORS.to_vec(), |separator| vec![separator as u8]);
        let header_under = |&separator: &u8| likeliest(&candidates(head, separator, &wanted, settings));
        // Of equals, the last is the greatest.
        let header =
            separators.iter().rev().filter_map(header_under).max_by_key(|row| (row.wanted, row.filled));
        let Some(Candidate { separator, line, offset, .. }) = header else {
            return Err(Fault::at(settings.header_line.unwrap_or(1), "there is no header here"));
        };
        let cells = first_row(&head[offset..], separator, settings);
        if cells.len() > MOST_COLUMNS {
            return Err(Fault::at(line, format!("the table is over the limit of {MOST_COLUMNS} columns")));
        }
        let has_row_names = has_row_names(&head[offset..], separator, settings);
        let names = cells.iter().map(|cell| text(cell).into());
        let names: Vec<String> = has_row_names.then(String::new).into_iter().chain(names).collect();
        let mut places: HashMap<String, Vec<usize>> = HashMap::new();
        for (place, name) in names.iter().enumerate().filter(|(_, name)| !name.is_empty()) {
            places.entry(key(name)).or_default().push(place);
        }
        Ok(Self { separator, line, offset, names, has_row_names, places })
    }

    /// The place of the column with this `name`, if there is one. Case counts only where two names differ in it.
    pub fn place_of(&self, name: &str) -> Result<Option<usize>, Fault> {
        let alike = self.places.get(&key(name)).map_or(&[][..], Vec::as_slice);
        let same: Vec<usize> = alike.iter().copied().filter(|&place| self.names[place] == name).collect();
        match if same.is_empty() { alike } else { &same } {
            [] => Ok(None),
            [place] => Ok(Some(*place)),
            [first, second, ..] => {
                let (first, second, name) = (first + 1, second + 1, quoted(name));
                Err(Fault::at(
                    self.line,
                    format!("columns {first} and {second} are both named {name}: rename one"),
                ))
            }
        }
    }

    /// The places of the columns with these `names`, all of which must be there.
    pub fn places_of(&self, names: &[impl AsRef<str>]) -> Result<Vec<usize>, Fault> {
        let (mut places, mut absent) = (Vec::new(), Vec::new());
        for name in names.iter().map(AsRef::as_ref) {
            match self.place_of(name)? {
                Some(place) => places.push(place),
                None => absent.push(name),
            }
        }
        if absent.is_empty() {
            return Ok(places);
        }
        let present: Vec<&str> =
            self.names.iter().map(String::as_str).filter(|name| !name.is_empty()).collect();
        let numbers = present.iter().filter(|name| Number::parse(name).is_some()).count();
        let hint = match () {
            () if present.len() == 1 => {
                format!(". If that is several names, give {SEPARATOR}; if it is a title, give {HEADER_LINE}")
            }
            () if 2 * numbers >= present.len() => ". A table needs a row of names above its values".into(),
            () if places.is_empty() => {
                format!(". If the names are on another line, give it with {HEADER_LINE}")
            }
            () => String::new(),
        };
        Err(Fault::at(
            self.line,
            format!("there is no column {}; the header has {}{hint}", list(&absent), list(&present)),
        ))
    }
}

/// What two spellings of a name have in common.
fn key(name: &str) -> String {
    normalised(name).to_lowercase()
}

fn list(names: &[&str]) -> String {
    let listed: Vec<String> = names.iter().take(MOST_LISTED).map(|name| quoted(name)).collect();
    let more = names.len() - listed.len();
    listed.join(", ") + &if more > 0 { format!(" and {more} more") } else { String::new() }
}

/// The first lines of `head` as rows. Each is read by itself, so a title's stray quote spoils no other.
fn candidates(head: &[u8], separator: u8, wanted: &HashSet<String>, settings: &Settings) -> Vec<Candidate> {
    let starts = [0].into_iter().chain(memchr::memchr_iter(b'\n', head).map(|end| end + 1));
    let lines = settings.header_line.map_or(1..=HEAD_LINES, |line| line..=line);
    let starts = (1..=*lines.end()).zip(starts).filter(|(line, _)| lines.contains(line));
    let candidate = |(line, offset): (usize, usize)| {
        head.get(offset).filter(|&&byte| byte != b'\n')?;
        let cells = first_row(&head[offset..], separator, settings);
        let texts = cells.iter().take(MOST_COLUMNS + 1).map(text).filter(|text| !text.is_empty());
        let (mut filled, mut found) = (0, HashSet::new());
        for text in texts {
            filled += 1;
            found.extend(wanted.get(&key(&text)));
        }
        (filled > 0).then_some(Candidate { separator, line, offset, filled, wanted: found.len() })
    };
    starts.filter_map(candidate).collect()
}

/// The first of the rows with the most wanted names, unless it is a title: one with at most half of the usual cells.
fn likeliest(rows: &[Candidate]) -> Option<Candidate> {
    let mut widths: Vec<usize> = rows.iter().map(|row| row.filled).collect();
    widths.sort_unstable();
    let usual = *widths.get(widths.len() * 3 / 4)?;
    rows.iter().rev().max_by_key(|row| (row.wanted, 2 * row.filled > usual)).copied()
}

fn first_row(bytes: &[u8], separator: u8, settings: &Settings) -> ByteRecord {
    csv_reader(bytes, separator, settings).into_byte_records().next().and_then(Result::ok).unwrap_or_default()
}

/// Whether the first rows of `table` each have one more cell than its header, and start with a name of their own.
fn has_row_names(table: &[u8], separator: u8, settings: &Settings) -> bool {
    // The last line of a head may be cut short.
    let whole_lines = &table[..memchr::memrchr(b'\n', table).unwrap_or(0)];
    let mut rows =
        csv_reader(whole_lines, separator, settings).into_byte_records().flatten().take(HEAD_LINES);
    let width = rows.next().map_or(0, |header| header.len()) + 1;
    let Some(rows) = rows.map(|row| (row.len() == width).then_some(row)).collect::<Option<Vec<_>>>() else {
        return false;
    };
    let names: HashSet<&[u8]> = rows.iter().map(|row| &row[0]).collect();
    // Between commas, the first two cells may be one number with a decimal comma. R quotes its names, or counts from 1.
    let is_quoted = whole_lines.starts_with(b"\"");
    let is_a_name = |(number, row): (usize, &ByteRecord)| {
        Number::plain(&row[0]).is_none_or(|own| rows.len() > 2 && own.value == number as f64)
    };
    names.len() == rows.len()
        && rows.iter().any(|row| !row[width - 1].trim_ascii().is_empty())
        && (separator != b',' || is_quoted || (1..).zip(&rows).all(is_a_name))
}

/// A reader of rows that end in line feeds, and may differ in length.
pub(super) fn csv_reader<R: std::io::Read>(bytes: R, separator: u8, settings: &Settings) -> csv::Reader<R> {
    let mut builder = csv::ReaderBuilder::new();
    builder.delimiter(separator).terminator(csv::Terminator::Any(b'\n')).has_headers(false).flexible(true);
    builder.quoting(settings.quotes != Some(false)).buffer_capacity(1 << 16).from_reader(bytes)
}
