//! From a cell's bytes to its text.

use std::borrow::Cow;

use super::number::Number;
use super::settings::Settings;
use crate::text::normalised;

/// What R, pandas, databases, spreadsheets and the UCI archive write for a missing value. Case does not matter.
const MISSING_WORDS: [&str; 8] = ["NA", "N/A", "NaN", "NULL", "#N/A", "<NA>", "\\N", "?"];

/// A cell's text, without the spaces around it.
pub(super) fn text(bytes: &[u8]) -> Cow<'_, str> {
    match String::from_utf8_lossy(bytes) {
        Cow::Borrowed(text) => normalised(trim(text)),
        // Only in the search for the header: a row that is not UTF-8 is refused.
        Cow::Owned(text) => text.into(),
    }
}

fn trim(text: &str) -> &str {
    // Joined files carry byte-order marks inside.
    let is_padding = |character: char| character.is_whitespace() || character == '\u{feff}';
    let trimmed = text.trim_matches(is_padding);
    // After a space or such a mark, quotes were not taken for quotes.
    let unquoted = trimmed.strip_prefix('"').and_then(|rest| rest.strip_suffix('"'));
    unquoted.filter(|_| text.starts_with([' ', '\u{feff}'])).unwrap_or(trimmed)
}

/// Whether a cell's `text` stands for no value.
pub(super) fn is_missing(text: &str, settings: &Settings) -> bool {
    let is_named_number = || {
        Number::plain(text.as_bytes()).is_some_and(|number| settings.missing_numbers.contains(&number.value))
    };
    text.is_empty()
        || MISSING_WORDS.iter().any(|word| word.eq_ignore_ascii_case(text))
        || settings.missing.iter().any(|word| word == text)
        || !settings.missing_numbers.is_empty() && is_named_number()
}

/// The same in the column of classes, where the user may have kept some such texts.
pub(super) fn is_missing_class(text: &str, settings: &Settings) -> bool {
    is_missing(text, settings) && (text.is_empty() || !settings.kept_classes.iter().any(|kept| kept == text))
}
