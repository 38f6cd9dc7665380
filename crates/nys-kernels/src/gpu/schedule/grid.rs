//! How a matrix is cut into blocks for workgroups, and a block into tiles for their threads.

use crate::gpu::trace::pack::LANES;
use crate::operands::Side;

/// The threads of a workgroup. Each has four entries of a tile.
pub const THREADS: usize = 256;
/// A tile's short side and its long one. At 16, a row of a tall tile is 64 bytes.
pub const TILE_WIDTH: usize = 16;
pub const TILE_LENGTH: usize = THREADS * LANES / TILE_WIDTH;

/// A workgroup takes no more shared memory than this, which most GPUs allow. With more, fewer would run at once.
pub const MOST_SHARED_BYTES: usize = 32 << 10;

/// The sides that a block can have. At 256, its piece of a thin matrix of rank 16 takes 16 KiB of shared memory.
const BLOCK_SIDES: [usize; 5] = [16, 32, 64, 128, 256];
/// Four tiles. With fewer, the parts of a block's sums would be as large as the block.
const SMALLEST_BLOCK: usize = 4096;
/// Blocks are larger than that only if a launch still has this many. It is four for each multiprocessor of an H100.
const ENOUGH_WORKGROUPS: usize = 512;
/// One workgroup can take a matrix of up to 128 x 128 entries, and a vector of half as many. That saves launches.
const MOST_ENTRIES_ALONE: usize = 16_384;

/// For each axis of a matrix, the side of the grid that divides it among workgroups, if any.
pub type Split = [Option<Side>; 2];

/// Some of a grid's two sides.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Hash)]
pub struct Sides(pub [bool; 2]);

impl Sides {
    pub const NONE: Self = Self([false; 2]);
    pub const BOTH: Self = Self([true; 2]);

    pub fn of(split: Split) -> Self {
        Self([Side::Rows, Side::Columns].map(|side| split.contains(&Some(side))))
    }

    pub fn union(self, other: Self) -> Self {
        Self([self.0[0] || other.0[0], self.0[1] || other.0[1]])
    }

    pub fn contains(self, other: Self) -> bool {
        self.union(other) == self
    }
}

/// A launch's workgroups. Each has one block of the `frame`, and the pieces of thin matrices that lie along it.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Grid {
    pub frame: [usize; 2],
    pub block: [usize; 2],
    /// If not, the launch passes over no matrix of the frame's size. Only the first row and column of blocks then
    /// have workgroups.
    pub covers_frame: bool,
}

impl Grid {
    /// The grid for the thin matrices of a `frame` alone.
    pub fn for_thin_matrices(frame: [usize; 2]) -> Self {
        Self { frame, block: [TILE_LENGTH; 2], covers_frame: false }
    }

    /// The grids that a pass over `frame` can have.
    pub fn covering(frame @ [rows, columns]: [usize; 2]) -> Vec<Self> {
        let grid = |block: [usize; 2]| Self {
            frame,
            block: [block[0].min(rows), block[1].min(columns)],
            covers_frame: true,
        };
        if rows == 1 {
            let spread = (columns / ENOUGH_WORKGROUPS).max(1).next_multiple_of(THREADS * LANES);
            return vec![grid([1, if columns <= MOST_ENTRIES_ALONE / 2 { columns } else { spread }])];
        }
        let is_allowed = |block: &[usize; 2]| {
            let entries = block[0] * block[1];
            entries == SMALLEST_BLOCK
                || (entries > SMALLEST_BLOCK && grid(*block).blocks(Sides::BOTH) >= ENOUGH_WORKGROUPS)
        };
        let widest = |height: usize| BLOCK_SIDES.map(|width| [height, width]).into_iter().rfind(is_allowed);
        let tallest = |width: usize| BLOCK_SIDES.map(|height| [height, width]).into_iter().rfind(is_allowed);
        let is_small = rows * columns <= MOST_ENTRIES_ALONE && rows.max(columns) <= BLOCK_SIDES[4];
        let blocks = BLOCK_SIDES.into_iter().flat_map(|side| [widest(side), tallest(side)]).flatten();
        let mut grids: Vec<Self> = blocks.chain(is_small.then_some(frame)).map(grid).collect();
        grids.sort_by_key(|grid| grid.block);
        grids.dedup();
        grids
    }

    /// The blocks along one side.
    pub fn count(self, side: Side) -> usize {
        self.frame[side.axis()].div_ceil(self.block[side.axis()])
    }

    /// `side`, if it has more than one block.
    pub fn dividing(self, side: Side) -> Option<Side> {
        (self.count(side) > 1).then_some(side)
    }

    /// The blocks that differ along `sides`.
    pub fn blocks(self, sides: Sides) -> usize {
        let along = [Side::Rows, Side::Columns].into_iter().filter(|side| sides.0[side.axis()]);
        along.map(|side| self.count(side)).product()
    }

    pub fn workgroups(self) -> usize {
        let (down, across) = (self.count(Side::Rows), self.count(Side::Columns));
        if self.covers_frame { down * across } else { down + across - 1 }
    }

    /// The most that one workgroup has of a matrix of `shape`.
    pub fn piece(self, shape: [usize; 2], split: Split) -> [usize; 2] {
        [0, 1].map(|axis| split[axis].map_or(shape[axis], |side| self.block[side.axis()]))
    }
}

/// How a pass cuts a workgroup's piece into tiles.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub enum Tiling {
    /// Tiles of [`TILE_WIDTH`] rows, along the rows first.
    Wide,
    /// Tiles of [`TILE_WIDTH`] columns, down the columns first.
    Tall,
    /// Stretches of a single row.
    Flat,
}

impl Tiling {
    /// A tile's rows and columns.
    pub fn shape(self) -> [usize; 2] {
        match self {
            Self::Wide => [TILE_WIDTH, TILE_LENGTH],
            Self::Tall => [TILE_LENGTH, TILE_WIDTH],
            Self::Flat => [1, THREADS * LANES],
        }
    }

    /// The side that the outer loop goes along.
    pub fn outer(self) -> Side {
        if self == Self::Tall { Side::Columns } else { Side::Rows }
    }

    /// The vectors that a thin matrix's row has along one `side` of a tile.
    pub fn vectors_along(self, side: Side) -> usize {
        self.shape()[side.axis()] / LANES
    }
}
