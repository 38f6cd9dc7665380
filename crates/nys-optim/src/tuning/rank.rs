//! The rank that a spectrum asks for.

pub(crate) const SMALLEST_RANK: usize = 8;
/// The rank to ask for before any spectrum is known.
pub(crate) const FIRST_RANK: usize = 64;
/// The rank grows by at most this factor at a refresh.
const GROWTH: usize = 4;
/// A spectrum is flat if its middle eigenvalue is within this factor of its last.
const FLAT: f64 = 1.2;
/// A rank that is enough gets this share more, and at least so many vectors, to notice a change.
const MARGIN_DIVISOR: usize = 4;
const SMALLEST_MARGIN: usize = 4;

/// The next rank, after a sketch that was `asked` for a rank found these falling `eigenvalues`.
pub(crate) fn next_rank(eigenvalues: &[f64], asked: usize, negligible: f64, grow_when_flat: bool) -> usize {
    let Some(&last) = eigenvalues.last() else { return SMALLEST_RANK };
    let enough_above = |level: f64| {
        let count = eigenvalues.iter().filter(|&&value| value > level).count();
        count + (count / MARGIN_DIVISOR).max(SMALLEST_MARGIN)
    };
    let holds_all_that_matters = last <= negligible || eigenvalues.len() < asked;
    let is_flat = eigenvalues[eigenvalues.len() / 2] < FLAT * last;
    if holds_all_that_matters {
        enough_above(negligible)
    } else if is_flat && !grow_when_flat {
        enough_above(FLAT * last)
    } else {
        GROWTH * eigenvalues.len()
    }
}
