//! What became of a table's lines.

use encoding_rs::{Encoding, UTF_8};

use crate::io::csv::notice::Notice;

/// What has been read so far.
#[derive(Default)]
pub(super) struct Counts {
    pub kept: usize,
    /// Those among them that hold nothing.
    empty: usize,
    pub without_target: usize,
    pub encoding: Option<&'static Encoding>,
    /// The first text that stood for a missing class.
    pub missing_class: Option<String>,
    /// How many of each there were, and the first one's line: rows like the header that were left out, such rows
    /// that were kept, and lines that quotes joined to a row.
    pub headers: [(usize, usize); 2],
    pub joined: (usize, usize),
    /// The lines above the header that hold anything, and the header's line.
    above_header: (usize, usize),
    /// Each row that was kept and is not on the line after the last, with its line.
    jumps: Vec<(usize, usize)>,
}

impl Counts {
    /// No rows yet, below a header on this `line` that has so many `lines` of text above it.
    pub fn below(lines: usize, line: usize) -> Self {
        Self { above_header: (lines, line), ..Self::default() }
    }

    /// Counts a row on this `line` as kept, after so many `empty` ones.
    pub fn keep(&mut self, line: usize, empty: usize) {
        self.empty += empty;
        let row = self.kept + empty;
        self.kept = row + 1;
        if self.jumps.last().is_none_or(|&(first, first_line)| first_line + row - first != line) {
            self.jumps.push((row, line));
        }
    }

    /// The line of a row that was kept.
    pub fn line_of(&self, row: usize) -> usize {
        self.jumps.iter().rfind(|(first, _)| *first <= row).map_or(0, |(first, line)| line + row - first)
    }

    /// What became of the lines that are not plain rows.
    pub fn notices(&self) -> Vec<Notice> {
        let header = |are_kept: bool| {
            let (rows, line) = self.headers[usize::from(are_kept)];
            (rows > 0).then_some(Notice::RepeatedHeader { rows, line, are_kept })
        };
        let (above, header_line) = self.above_header;
        let (lines, line) = self.joined;
        let all = [
            self.encoding
                .filter(|&encoding| encoding != UTF_8)
                .map(|encoding| Notice::Encoding(encoding.name())),
            (above > 0).then_some(Notice::LinesAboveHeader { lines: above, line: header_line }),
            (self.without_target > 0).then_some(Notice::RowsWithoutTarget(self.without_target)),
            self.missing_class.clone().map(Notice::MissingClass),
            (self.empty > 0).then_some(Notice::EmptyRows(self.empty)),
            header(false),
            header(true),
            (lines > 0).then_some(Notice::JoinedLines { lines, line }),
        ];
        all.into_iter().flatten().collect()
    }
}

/// Adds `more` to a count, and notes the `line` if they are its first.
pub(super) fn add((count, first_line): &mut (usize, usize), more: usize, line: usize) {
    *first_line = if *count == 0 { line } else { *first_line };
    *count += more;
}
