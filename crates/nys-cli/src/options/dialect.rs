//! The options that say how a CSV table is written.

use std::path::Path;

use nys_linear::{Table, TableReader};

/// The table in a file, or for `-` on standard input.
pub(crate) fn read_table(reader: &TableReader, path: &Path) -> nys_linear::Result<Table> {
    if path == Path::new("-") {
        reader.read_from(std::io::stdin(), "standard input")
    } else {
        reader.read(path)
    }
}

/// How a table is written, where the reader cannot tell.
#[derive(Debug, clap::Args)]
#[command(next_help_heading = "Reading a table")]
pub(crate) struct Dialect {
    /// The text's encoding, such as utf-8, windows-1251, shift_jis or gbk [default: guessed, and named unless it is UTF-8]
    #[arg(long, value_name = "NAME")]
    encoding: Option<String>,
    /// What stands between cells, or `tab` [default: as in the header]
    #[arg(long, value_parser = parse_separator)]
    separator: Option<char>,
    /// The decimal mark: `point` or `comma` [default: as the numbers show]
    #[arg(long, value_parser = parse_decimal_mark)]
    decimal: Option<char>,
    /// The line of the header, counted from 1 [default: the one with the known names]
    #[arg(long, value_name = "LINE")]
    header_line: Option<usize>,
    /// Texts that mean an empty cell, beside NA, N/A, NaN, NULL, #N/A, <NA>, \N and ?
    #[arg(long, value_name = "TEXTS", value_parser = parse_names, allow_hyphen_values = true)]
    missing: Vec<Names>,
    /// `no` if a double quote is a character like any other; `yes` if quotes may enclose whole rows of a table
    #[arg(long, value_name = "yes|no", value_parser = clap::builder::BoolishValueParser::new(), hide_possible_values = true)]
    quotes: Option<bool>,
}

impl Dialect {
    pub(crate) fn is_given(&self) -> bool {
        self.separator.or(self.decimal).is_some()
            || self.header_line.is_some()
            || !self.missing.is_empty()
            || self.quotes.is_some()
            || self.encoding.is_some()
    }

    pub(crate) fn apply(&self, mut reader: TableReader) -> TableReader {
        reader = self.encoding.iter().fold(reader, TableReader::with_encoding);
        reader = self.separator.into_iter().fold(reader, TableReader::with_separator);
        reader = self.decimal.into_iter().fold(reader, TableReader::with_decimal_mark);
        reader = self.header_line.into_iter().fold(reader, TableReader::with_header_line);
        reader = self.quotes.into_iter().fold(reader, TableReader::with_quotes);
        reader.with_missing(all_names(&self.missing))
    }
}

/// One option's names, which had commas between them.
#[derive(Debug, Clone)]
pub(crate) struct Names(Vec<String>);

/// The names of an option that may be given several times.
pub(crate) fn all_names(lists: &[Names]) -> impl Iterator<Item = &String> {
    lists.iter().flat_map(|names| &names.0)
}

/// As in a table, a name that holds a comma stands in double quotes.
pub(crate) fn parse_names(text: &str) -> Result<Names, String> {
    let reader = csv::ReaderBuilder::new().has_headers(false).from_reader(text.as_bytes());
    let row =
        reader.into_records().next().and_then(Result::ok).ok_or("expected names, with commas between")?;
    Ok(Names(row.iter().map(|name| name.trim().into()).collect()))
}

fn parse_separator(text: &str) -> Result<char, String> {
    match text {
        "tab" | "\\t" => Ok('\t'),
        _ => text.parse().map_err(|_| "expected one character, or `tab`".into()),
    }
}

fn parse_decimal_mark(text: &str) -> Result<char, String> {
    match text {
        "point" | "." => Ok('.'),
        "comma" | "," => Ok(','),
        _ => Err("expected `point` or `comma`".into()),
    }
}
