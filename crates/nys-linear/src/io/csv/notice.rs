//! What a reader did to a table that its user should know of.

use std::fmt;

use crate::io::csv::settings::{ENCODING, KEEP_CLASS, MISSING, QUOTES};
use crate::text::quoted;

/// One thing that was done to a [`Table`](crate::Table). It displays as a sentence.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub enum Notice {
    /// Empty cells were filled in: with the mean of the rows fitted or, among texts, with a category of their own.
    Filled {
        /// The column's name.
        column: String,
        /// How many.
        cells: usize,
    },
    /// A column is no feature.
    LeftOut {
        /// The column's name or, if it has none, its place.
        column: String,
        /// Why.
        reason: Reason,
    },
    /// Cells hold categories that the rows fitted did not. They add nothing to a linear model's score. A kernel
    /// model gives its mean score over the categories that it knows.
    UnseenCategories {
        /// The column's name.
        column: String,
        /// How many.
        cells: usize,
        /// The first of them.
        first: String,
    },
    /// Rows are of classes that the rows fitted were not.
    UnseenClasses {
        /// How many.
        rows: usize,
        /// The first such class.
        first: String,
    },
    /// So many rows have no target. They count neither in a fit nor in an error.
    RowsWithoutTarget(usize),
    /// So many rows to predict are empty. Each gets a prediction, so that later ones stay beside their rows.
    EmptyRows(usize),
    /// A text in the column of classes was taken for a missing value, so its rows have no target.
    MissingClass(String),
    /// Lines stand above the header, and are left out. They may be a title, or rows that a sort has moved there.
    LinesAboveHeader {
        /// How many of them hold anything.
        lines: usize,
        /// The header's line.
        line: usize,
    },
    /// Rows repeat the header, as those of joined files do.
    RepeatedHeader {
        /// How many.
        rows: usize,
        /// The first one's line.
        line: usize,
        /// Whether they count as data. They do if the names are numbers.
        are_kept: bool,
    },
    /// Quotes hold line breaks, so some lines belong to the row above them. A stray quote would do the same.
    JoinedLines {
        /// How many such lines hold anything.
        lines: usize,
        /// The line on which the first such row starts.
        line: usize,
    },
    /// A column is mostly numbers, and counts as texts for the sake of some words.
    WordsAmongNumbers {
        /// The column's name.
        column: String,
        /// The first few of them.
        words: Vec<String>,
    },
    /// A column spells a value in two ways, which count as one.
    Respelt {
        /// The column's name.
        column: String,
        /// The spelling that is kept, and the other, for the first such value.
        spellings: [String; 2],
    },
    /// The row on this line holds the sums of all others. It counts as data.
    TotalRow(usize),
    /// The text was read in the encoding of this name, which is not UTF-8.
    Encoding(&'static str),
    /// A number lies so far from the rest of its column that, once that is standardised, they all look alike.
    FarValue {
        /// The column's name.
        column: String,
        /// The line of the farthest.
        line: usize,
    },
}

/// Why a column is no feature.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum Reason {
    /// Nine in ten of its texts are different, as in an id or a date.
    AllDifferent,
    /// It holds no value.
    Empty,
    /// It has no name, as the row numbers of pandas and R have none.
    Unnamed,
}

impl fmt::Display for Notice {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let some =
            |count: &usize, thing: &str| format!("{count} {thing}{}", if *count == 1 { "" } else { "s" });
        match self {
            Self::Filled { column, cells } => {
                write!(f, "filled in {} of {}", some(cells, "empty cell"), quoted(column))
            }
            Self::LeftOut { column, reason: Reason::Unnamed } => {
                write!(f, "left out {column}, which has no name")
            }
            Self::LeftOut { column, reason: Reason::Empty } => {
                write!(f, "left out {}, which is empty", quoted(column))
            }
            Self::LeftOut { column, reason: Reason::AllDifferent } => {
                write!(f, "left out {}, whose texts nearly all differ, as ids and dates do", quoted(column))
            }
            Self::UnseenCategories { column, cells, first } => {
                let (cells, column, first) = (some(cells, "cell"), quoted(column), quoted(first));
                write!(
                    f,
                    "gave no weight to {cells} of {column} with a category that no training row has, such as {first}"
                )
            }
            Self::UnseenClasses { rows, first } => {
                write!(
                    f,
                    "found {} of a class that no training row has, such as {}",
                    some(rows, "row"),
                    quoted(first)
                )
            }
            Self::RowsWithoutTarget(rows) => {
                write!(f, "did not count {} without a target", some(rows, "row"))
            }
            Self::EmptyRows(rows) => {
                write!(f, "kept {}, so that predictions stay beside their rows", some(rows, "empty row"))
            }
            Self::MissingClass(text) => {
                write!(
                    f,
                    "took the target {} for a missing value: if it is a class, name it with {KEEP_CLASS}",
                    quoted(text)
                )
            }
            Self::LinesAboveHeader { lines, line } => {
                write!(f, "left out {} above the header, which is on line {line}", some(lines, "line"))
            }
            Self::RepeatedHeader { rows, line, are_kept } => {
                let verb = if *are_kept { "kept, as the names are numbers," } else { "left out" };
                write!(f, "{verb} {} like the header, from line {line} on", some(rows, "row"))
            }
            Self::JoinedLines { lines, line } => write!(
                f,
                "joined {} to the rows above, as quotes from line {line} on hold line breaks: if those are strays, see {QUOTES}",
                some(lines, "line")
            ),
            Self::WordsAmongNumbers { column, words } => {
                let words: Vec<String> = words.iter().map(|word| quoted(word)).collect();
                write!(
                    f,
                    "took {} for texts, though it is mostly numbers: if words such as {} are missing values, name them with {MISSING}",
                    quoted(column),
                    words.join(", ")
                )
            }
            Self::Respelt { column, spellings: [kept, other] } => {
                write!(
                    f,
                    "took {} for {} in {}, as one value in two spellings",
                    quoted(other),
                    quoted(kept),
                    quoted(column)
                )
            }
            Self::Encoding(name) => {
                write!(f, "read the text as {name}: if its letters come out wrong, give {ENCODING}")
            }
            Self::FarValue { column, line } => write!(
                f,
                "kept the number on line {line} of {}, though it is so far from the rest that they look alike beside it: \
                 correct it, or if it marks a missing value, name it with {MISSING}",
                quoted(column)
            ),
            Self::TotalRow(line) => {
                write!(
                    f,
                    "counted the row on line {line}, though it holds the sums of the others: if it is a total, delete it"
                )
            }
        }
    }
}
