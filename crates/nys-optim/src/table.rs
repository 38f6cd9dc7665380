//! Printing a table of texts.

use std::fmt;

/// Writes `rows` under `header`, a line each. The first column is aligned left, and the others right.
pub(crate) fn write_table<const N: usize>(
    f: &mut fmt::Formatter,
    header: [&str; N],
    rows: impl Iterator<Item = [String; N]>,
) -> fmt::Result {
    let lines: Vec<[String; N]> = [header.map(String::from)].into_iter().chain(rows).collect();
    let width = |column: usize| lines.iter().map(|line| line[column].chars().count()).max().unwrap_or(0);
    let widths: [usize; N] = std::array::from_fn(width);
    for line in &lines {
        for (column, (cell, width)) in line.iter().zip(widths).enumerate() {
            if column == 0 { write!(f, "{cell:<width$}")? } else { write!(f, "  {cell:>width$}")? }
        }
        writeln!(f)?;
    }
    Ok(())
}

/// `value` with that many significant `digits`.
pub(crate) fn rounded(value: f64, digits: usize) -> String {
    let decimals = digits - 1;
    let short = format!("{value:.decimals$e}");
    match short.parse::<f64>() {
        Ok(plain) if plain == 0.0 || (1e-4..1e7).contains(&plain.abs()) => plain.to_string(),
        _ => short,
    }
}

/// A `share` of 1, in whole percent.
pub(crate) fn percent(share: f64) -> String {
    format!("{:.0}%", 100.0 * share)
}
