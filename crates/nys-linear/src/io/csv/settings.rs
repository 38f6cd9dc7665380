//! What the user has said of a table, and the limits that hold for any.

/// The most columns of a table.
pub(super) const MOST_COLUMNS: usize = 50_000;
/// The most different texts in a column that is used.
pub(super) const MOST_CATEGORIES: usize = 10_000;
/// The longest cell, in bytes. It is the limit of Python's reader, and holds the longest cell of Excel.
pub(super) const LONGEST_CELL: usize = 128 << 10;
/// The longest row, in bytes.
pub(super) const LONGEST_ROW: usize = 16 << 20;

/// The settings as messages name them: the flag of `nys`, and the method of `TableReader`.
pub(super) const SEPARATOR: &str = "--separator (`with_separator`)";
pub(super) const DECIMAL: &str = "--decimal (`with_decimal_mark`)";
pub(super) const HEADER_LINE: &str = "--header-line (`with_header_line`)";
pub(super) const ENCODING: &str = "--encoding (`with_encoding`)";
pub(super) const IGNORE: &str = "--ignore (`with_ignored`)";
pub(super) const CATEGORIES: &str = "--categories (`with_categories`)";
pub(super) const MISSING: &str = "--missing (`with_missing`)";
pub(super) const KEEP_CLASS: &str = "--keep-class (`with_kept_classes`)";
pub(super) const QUOTES: &str = "--quotes (`with_quotes`)";

#[derive(Debug, Clone, Default)]
pub(super) struct Settings {
    /// The name of the text's encoding.
    pub encoding: Option<String>,
    pub separator: Option<char>,
    pub decimal_mark: Option<char>,
    /// Counted from 1.
    pub header_line: Option<usize>,
    /// Texts that stand for an empty cell, beside the usual ones.
    pub missing: Vec<String>,
    /// Those of them that are numbers, which count in any spelling.
    pub missing_numbers: Vec<f64>,
    /// Texts that are classes, though they usually stand for an empty cell.
    pub kept_classes: Vec<String>,
    /// Whether quotes enclose cells. By default they do, unless they seem to swallow rows.
    pub quotes: Option<bool>,
    pub ignored: Vec<String>,
    pub categories: Vec<String>,
    pub weight_column: Option<String>,
}

impl Settings {
    /// The encoding that is named, if there is one of that name.
    pub fn text_encoding(&self) -> Option<&'static encoding_rs::Encoding> {
        encoding_rs::Encoding::for_label_no_replacement(self.encoding.as_ref()?.as_bytes())
    }

    /// What is wrong with the settings, if anything is.
    pub fn check(&self) -> Result<(), String> {
        let can_separate =
            |mark: char| mark.is_ascii() && !mark.is_alphanumeric() && !"\"\r\n".contains(mark);
        if let Some(separator) = self.separator.filter(|&mark| !can_separate(mark)) {
            return Err(format!(
                "{SEPARATOR} is {separator:?}, and must be a tab, a space or ASCII punctuation"
            ));
        }
        if let Some(mark) = self.decimal_mark.filter(|mark| !['.', ','].contains(mark)) {
            return Err(format!("{DECIMAL} is {mark:?}, and must be a point or a comma"));
        }
        if let Some(name) = self.encoding.as_ref().filter(|_| self.text_encoding().is_none()) {
            return Err(format!(
                "{ENCODING} is {name:?}, and must be a name such as utf-8, windows-1251, shift_jis or gbk"
            ));
        }
        if self.header_line == Some(0) {
            return Err(format!("{HEADER_LINE} is 0, but lines count from 1"));
        }
        Ok(())
    }
}
