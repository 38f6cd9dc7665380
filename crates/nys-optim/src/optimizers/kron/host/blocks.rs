//! How a matrix's rows are cut up for threads, and for the cache. `benches/kron_step.rs` chose the sizes.

/// A matrix is cut into at most this many shares, as each has its own partial sums.
pub(super) const MOST_SHARES: usize = 16;
/// A smaller share, in entries, is done sooner than handed to another thread.
const SMALLEST_SHARE: usize = 1 << 15;
/// Entries in a block: a few blocks fit the L2 cache.
const BLOCK: usize = 1 << 14;
/// With fewer rows in a block, a product spends its time on loading the sketch.
const FEWEST_ROWS: usize = 48;
/// Rows in the tallest tile of a product.
const TILE_ROWS: usize = 8;

/// Threads take shares of rows, and go through a share one block of rows at a time.
#[derive(Debug, Clone, Copy)]
pub(super) struct Blocks {
    pub rows: usize,
    pub columns: usize,
    pub share_rows: usize,
    pub block_rows: usize,
}

impl Blocks {
    pub fn new(rows: usize, columns: usize) -> Self {
        let most = (rows * columns / SMALLEST_SHARE).min(rows / FEWEST_ROWS).clamp(1, MOST_SHARES);
        // A power of two divides evenly among most numbers of cores.
        let share_rows = rows.div_ceil(1 << most.ilog2()).next_multiple_of(TILE_ROWS);
        let blocks = (share_rows / (BLOCK / columns).max(FEWEST_ROWS)).max(1);
        Self {
            rows,
            columns,
            share_rows,
            block_rows: share_rows.div_ceil(blocks).next_multiple_of(TILE_ROWS),
        }
    }

    pub fn shares(self) -> usize {
        self.rows.div_ceil(self.share_rows)
    }

    /// Entries in a share.
    pub fn share(self) -> usize {
        self.share_rows * self.columns
    }

    /// Entries in a block.
    pub fn block(self) -> usize {
        self.block_rows * self.columns
    }
}
