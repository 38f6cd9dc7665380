//! Finding a row that holds the sums of the others, as a spreadsheet's last row often does.

/// A total may be rounded by this share of itself. Among values of both signs, chance would often come that near, so
/// the second share holds.
const ROUNDING: f64 = 1e-3;
const SIGNED_ROUNDING: f64 = 1e-7;
/// A value is no total unless it adds up at least this many others that are not zero.
const FEWEST_TERMS: usize = 4;

/// For each column of numbers so far, the row that looks like its total.
#[derive(Default)]
pub(super) struct Totals(Vec<Option<usize>>);

impl Totals {
    /// Looks at a column's `values`, of which missing ones are NaN.
    pub fn note(&mut self, values: &[f64]) {
        let (mut sum, mut terms, mut largest) = (0.0, 0, (0, 0.0f64));
        for (row, &value) in values.iter().enumerate().filter(|(_, value)| value.abs() > 0.0) {
            (sum, terms) = (sum + value, terms + 1);
            largest = if value.abs() > largest.1.abs() { (row, value) } else { largest };
        }
        let (row, total) = largest;
        let rounding =
            if values.iter().any(|value| value * total < 0.0) { SIGNED_ROUNDING } else { ROUNDING };
        self.0.push(
            (terms > FEWEST_TERMS && (sum - 2.0 * total).abs() <= rounding * total.abs()).then_some(row),
        );
    }

    /// The row that is the total of two columns, or of one in a table of up to three.
    pub fn row(&self) -> Option<usize> {
        let mut rows: Vec<usize> = self.0.iter().flatten().copied().collect();
        rows.sort_unstable();
        let needed = if self.0.len() > 3 { 2 } else { 1 };
        rows.chunk_by(|a, b| a == b)
            .filter(|same| same.len() >= needed)
            .max_by_key(|same| same.len())
            .map(|same| same[0])
    }
}
