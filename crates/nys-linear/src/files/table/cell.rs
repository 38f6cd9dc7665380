//! From a cell's bytes to its text.

use std::borrow::Cow;

use crate::files::text::normalised;

/// What R, pandas, databases, spreadsheets and the UCI archive write for a missing value. Case does not matter.
const MISSING_WORDS: [&str; 7] = ["NA", "N/A", "NaN", "NULL", "#N/A", "<NA>", "?"];

/// A cell's text, without the spaces around it. Bytes that are not UTF-8 are taken for Windows-1252.
pub(super) fn text(bytes: &[u8]) -> Cow<'_, str> {
    match std::str::from_utf8(bytes) {
        Ok(text) => normalised(trim(text)),
        Err(_) => {
            let (text, _) = encoding_rs::WINDOWS_1252.decode_without_bom_handling(bytes);
            normalised(trim(&text)).into_owned().into()
        }
    }
}

fn trim(text: &str) -> &str {
    // Joined files carry byte-order marks inside.
    let is_padding = |character: char| character.is_whitespace() || character == '\u{feff}';
    let trimmed = text.trim_matches(is_padding);
    // After a space, quotes were not taken for quotes.
    let unquoted = trimmed.strip_prefix('"').and_then(|rest| rest.strip_suffix('"'));
    unquoted.filter(|_| text.starts_with(' ')).unwrap_or(trimmed)
}

/// Whether a cell's `text` stands for no value. The user has named these `others`.
pub(super) fn is_missing(text: &str, others: &[String]) -> bool {
    text.is_empty()
        || MISSING_WORDS.iter().any(|word| word.eq_ignore_ascii_case(text))
        || others.iter().any(|word| word == text)
}
