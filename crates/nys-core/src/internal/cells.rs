//! Keeping users' text as text, in a table that a spreadsheet may open.

/// A spreadsheet runs a cell that starts with one of these as a formula. The last four are their wide forms.
const FORMULA_STARTS: [char; 10] = ['=', '+', '-', '@', '\t', '\r', '＝', '＋', '－', '＠'];

/// `text` in a form that no spreadsheet runs. A number such as -1 is harmless, and stays one.
pub fn as_text(text: &str) -> String {
    let is_formula = text.starts_with(FORMULA_STARTS) && !text.parse::<f64>().is_ok_and(f64::is_finite);
    if is_formula { format!("'{text}") } else { text.into() }
}

/// Whether `text` needs quotes beyond those of CSV. Some spreadsheets split at semicolons or tabs, and a formula could
/// then start inside it.
pub fn needs_quotes(text: &str) -> bool {
    text.contains([';', '\t'])
}
