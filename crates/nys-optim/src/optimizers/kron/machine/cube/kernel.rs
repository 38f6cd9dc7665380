//! All that a kernel's code depends on. Sizes are not part of it: they are the kernel's arguments.

use super::formula::Node;
use crate::optimizers::kron::machine::{Side, Sum};
use crate::optimizers::kron::pack::LANES;

/// The threads of a workgroup.
pub(super) const THREADS: usize = 256;
/// A tile's width and length. Each thread has four entries of one of its rows. At a width of 16, the parts of a
/// sum take an eighth of a pass, and a column's strip is 64 bytes wide.
pub(super) const STRIP: usize = 16;
pub(super) const TILE_LENGTH: usize = THREADS * LANES / STRIP;

/// The index of one of a kernel's integer arguments.
pub(super) type Word = usize;

#[derive(Debug, Clone, PartialEq, Eq, Hash)]
pub(super) struct Kernel {
    pub steps: Vec<Step>,
    /// The stack's matrices, and the width of a workgroup's strip.
    pub matrices: Word,
    pub strip_width: Word,
    /// The vectors of shared memory that thin matrices are staged in.
    pub staging_length: usize,
}

/// A workgroup ends one step before it starts the next.
#[derive(Debug, Clone, PartialEq, Eq, Hash)]
pub(super) enum Step {
    Pass(Pass),
    Orthonormalise { thin: Place, result: Place, lengths: Place, least: usize },
}

/// How a pass cuts its domain up.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub(super) enum Tiling {
    /// Tiles of [`STRIP`] rows, along the rows first.
    Wide,
    /// Tiles of [`STRIP`] columns, down the columns first.
    Tall,
    /// Pieces of a single row.
    Flat,
}

impl Tiling {
    /// A tile's rows and columns.
    pub fn shape(self) -> [usize; 2] {
        match self {
            Self::Wide => [STRIP, TILE_LENGTH],
            Self::Tall => [TILE_LENGTH, STRIP],
            Self::Flat => [1, THREADS * LANES],
        }
    }

    /// The side that the outer loop goes along.
    pub fn outer(self) -> Side {
        if self == Self::Tall { Side::Columns } else { Side::Rows }
    }
}

/// One loop over the tiles of a domain.
#[derive(Debug, Clone, PartialEq, Eq, Hash)]
pub(super) struct Pass {
    pub tiling: Tiling,
    pub domain: [Word; 2],
    /// Whether the outer loop covers only the workgroup's strip.
    pub is_split: bool,
    /// Whether the short loops within a tile are written out.
    pub unrolls: bool,
    pub staged: Vec<Staged>,
    pub nodes: Vec<Node<Load>>,
    /// Each of these starts with the index of its node.
    pub stores: Vec<(usize, Target)>,
    pub sums: Vec<(usize, Sum, Place)>,
    /// The second is the index of the staged basis.
    pub projections: Vec<(usize, usize, Place)>,
}

/// The piece of a thin matrix that goes with the current tile, in shared memory.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub(super) struct Staged {
    pub place: Place,
    pub side: Side,
    pub rank: usize,
    /// Its first vector in the staging memory.
    pub start: usize,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub(super) enum Load {
    Entry(Target),
    Single(Place),
    /// These name staged matrices by their indices.
    Each(usize),
    Product(usize, usize),
}

/// A matrix with the shape of a pass's domain.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub(super) enum Target {
    /// The tensor that is bound at this index.
    Buffer(usize),
    Small(Place),
}

/// A small matrix, by rows of whole vectors.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub(super) struct Place {
    /// The index at which its pack or the board is bound.
    pub binding: usize,
    /// The first vector of its stack, its rows, and the vectors in each.
    pub start: Word,
    pub rows: Word,
    pub pitch: Word,
    pub view: View,
}

/// Which matrix at a place a workgroup sees.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub(super) enum View {
    /// Its own one of the stack.
    Shared,
    /// The same, but only the first workgroup writes it.
    FirstWrites,
    /// Its own one, in a copy of the stack that it has to itself.
    Private,
    /// The row of its own one that holds its part of a sum.
    Part,
    /// All of the stack, as one matrix.
    Stack,
}
