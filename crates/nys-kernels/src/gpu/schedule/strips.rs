//! How a matrix is shared out between workgroups, and between the threads of one.

use crate::gpu::trace::pack::LANES;
use crate::operands::Side;

/// The threads of a workgroup.
pub const THREADS: usize = 256;
/// A tile's width and length. Each thread has four entries of one of its rows. At a width of 16, the parts of a
/// sum take an eighth of a pass, and a column's strip is 64 bytes wide.
pub const STRIP: usize = 16;
pub const TILE_LENGTH: usize = THREADS * LANES / STRIP;

/// One workgroup takes a matrix of up to this many tiles, such as 128 x 128, and a vector of up to this length,
/// which covers the bias of a large vocabulary.
const MOST_TILES_ALONE: usize = 16;
const LONGEST_VECTOR_ALONE: usize = 1 << 18;
/// Strips widen until they are no more than this many. That bounds the parts of a sum.
pub const MOST_STRIPS: usize = 256;

/// Whether one workgroup takes a parameter's matrix of `shape`.
pub fn fits_one_workgroup([rows, columns]: [usize; 2]) -> bool {
    let tiles = rows.min(columns).div_ceil(STRIP) * rows.max(columns).div_ceil(TILE_LENGTH);
    tiles <= MOST_TILES_ALONE || (rows == 1 && columns <= LONGEST_VECTOR_ALONE)
}

/// How a launch shares one side of the parameter out between workgroups.
#[derive(Debug, Clone, Copy)]
pub struct Strips {
    pub side: Side,
    pub width: usize,
    pub count: usize,
}

impl Strips {
    pub fn new(side: Side, shape: [usize; 2]) -> Self {
        let length = shape[side.axis()];
        let width = length.div_ceil(MOST_STRIPS).next_multiple_of(STRIP);
        Self { side, width, count: length.div_ceil(width) }
    }
}
