//! How a matrix's rows are shared out between threads. The sizes were chosen by timing whole steps.

/// A matrix is cut into at most this many shares, as each has its own partial sums.
const MOST_SHARES: usize = 16;
/// A smaller share, in entries, is done sooner than handed to another thread.
const SMALLEST_SHARE: usize = 1 << 15;
/// With fewer rows in a share, its partial sums cost as much as its products.
const FEWEST_ROWS: usize = 48;
/// Rows in the tallest tile of a product.
const TILE_ROWS: usize = 8;

/// The rows in each share but the last.
pub(super) fn share_rows([rows, columns]: [usize; 2]) -> usize {
    let most = (rows * columns / SMALLEST_SHARE).min(rows / FEWEST_ROWS).clamp(1, MOST_SHARES);
    // A power of two divides evenly among most numbers of cores.
    rows.div_ceil(1 << most.ilog2()).next_multiple_of(TILE_ROWS)
}
