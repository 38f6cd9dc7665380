//! A step as a program of kernels. A [`Kernel`] holds all that its code depends on. Sizes are not part of it: they
//! are its arguments.

use std::sync::Arc;

use super::strips::{STRIP, THREADS, TILE_LENGTH};
use crate::gpu::trace::graph::Node;
use crate::gpu::trace::pack::LANES;
use crate::operands::{Output, Side};

#[derive(Debug)]
pub struct Program {
    pub commands: Vec<Command>,
    /// The vectors of the arena.
    pub arena_length: usize,
}

#[derive(Debug)]
pub enum Command {
    Launch(Launch),
    /// The indices of buffers, and whether each factor is transposed.
    Matmul {
        factors: [(usize, bool); 2],
        result: usize,
    },
}

#[derive(Debug)]
pub struct Launch {
    pub kernel: Arc<Kernel>,
    pub strips: usize,
    /// What the kernel binds, and whether it writes each.
    pub bindings: Vec<(Memory, bool)>,
    pub arguments: Vec<usize>,
    /// Which of the step's numbers are the kernel's.
    pub numbers: Vec<usize>,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Memory {
    Buffer(usize),
    OldPack,
    NewPack,
    Arena,
}

impl Command {
    pub fn uses(&self, buffer: usize) -> bool {
        match self {
            Self::Launch(launch) => {
                launch.bindings.iter().any(|&(memory, _)| memory == Memory::Buffer(buffer))
            }
            Self::Matmul { factors, result } => {
                *result == buffer || factors.iter().any(|&(index, _)| index == buffer)
            }
        }
    }
}

impl Launch {
    /// The bytes of shared memory that a workgroup needs: a vector for each thread, and the staged matrices.
    pub fn shared_bytes(&self) -> usize {
        (THREADS + self.kernel.staging_length) * LANES * size_of::<f32>()
    }
}

/// The index of one of a kernel's integer arguments.
pub type Argument = usize;

#[derive(Debug, Clone, PartialEq, Eq, Hash)]
pub struct Kernel {
    pub steps: Vec<Step>,
    /// The stack's matrices, and the width of a workgroup's strip.
    pub matrices: Argument,
    pub strip_width: Argument,
    /// The vectors of shared memory that thin matrices are staged in.
    pub staging_length: usize,
}

/// A workgroup ends one step before it starts the next.
#[derive(Debug, Clone, PartialEq, Eq, Hash)]
pub enum Step {
    Pass(Pass),
    Cholesky { gram: Place, inverse: Place, lengths: Place },
}

/// How a pass cuts its domain up.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub enum Tiling {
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
pub struct Pass {
    pub tiling: Tiling,
    pub domain: [Argument; 2],
    /// Whether the outer loop covers only the workgroup's strip.
    pub is_split: bool,
    /// Whether the short loops within a tile are written out.
    pub unrolls: bool,
    pub staged: Vec<Staged>,
    pub nodes: Vec<Node<Load>>,
    /// Each of these starts with the index of its node.
    pub stores: Vec<(usize, Target)>,
    pub sums: Vec<(usize, Output, Place)>,
    /// The second is the index of the staged basis.
    pub projections: Vec<(usize, usize, Place)>,
}

/// The piece of a thin matrix that goes with the current tile, in shared memory.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub struct Staged {
    pub place: Place,
    pub side: Side,
    pub rank: usize,
    /// Its first vector in the staging memory.
    pub start: usize,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub enum Load {
    Entry(Target),
    Single(Place),
    /// These name staged matrices by their indices.
    Each(usize),
    Product(usize, usize),
}

/// A matrix with the shape of a pass's domain.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub enum Target {
    /// The tensor that is bound at this index.
    Buffer(usize),
    Small(Place),
}

/// A small matrix, by rows of whole vectors.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub struct Place {
    /// The index at which its pack or the arena is bound.
    pub binding: usize,
    /// The first vector of its stack, its rows, and the vectors in each.
    pub start: Argument,
    pub rows: Argument,
    pub pitch: Argument,
    pub view: View,
}

/// Which matrix at a place a workgroup sees.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub enum View {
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
