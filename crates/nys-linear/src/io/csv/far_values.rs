//! Finding a number that swamps its column, such as a mistyped one or a code for a missing value.

/// The usual spread is taken from about this many rows.
const SAMPLE_ROWS: usize = 256;
/// A number swamps its column if it alone makes the standard deviation this many times the usual spread. Long tails, as
/// of incomes, stay far below that.
const TIMES_THE_SPREAD: f64 = 30.0;

/// The row of the number that swamps these `values`, if one does. Those that are missing are NaN.
pub(super) fn far_row(values: &[f64]) -> Option<usize> {
    // The stride is odd, so that it sees both of two values that alternate.
    let sample = values.iter().step_by((values.len() / SAMPLE_ROWS) | 1);
    let mut distinct: Vec<f64> = sample.copied().filter(|value| !value.is_nan()).collect();
    distinct.sort_by(f64::total_cmp);
    distinct.dedup();
    let last = distinct.len().checked_sub(1)?;
    let [low, high] = [last / 4, (3 * last).div_ceil(4)].map(|place| distinct[place]);

    let limit = TIMES_THE_SPREAD * (high - low) * (values.len() as f64).sqrt();
    let distances = values.iter().map(|value| (value - low).abs()).enumerate();
    let far = distances.filter(|&(_, distance)| limit > 0.0 && distance > limit);
    far.max_by(|a, b| a.1.total_cmp(&b.1)).map(|(row, _)| row)
}
