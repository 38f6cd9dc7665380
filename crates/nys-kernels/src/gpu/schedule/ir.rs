//! A step as a program of kernels. A [`Kernel`] holds all that its code depends on. Sizes are not part of it: they
//! are its arguments.

use std::hash::{BuildHasher, Hash, Hasher};
use std::sync::Arc;

use foldhash::quality::FixedState;

use super::grid::{Sides, Split, Tiling};
use crate::gpu::trace::graph::Node;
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
    /// The factors, and whether each is transposed; and the index of the product's buffer.
    Matmul {
        factors: [(Memory, bool); 2],
        result: usize,
    },
}

#[derive(Debug)]
pub struct Launch {
    pub kernel: Hashed,
    /// For each matrix of the stack.
    pub workgroups: usize,
    /// What the kernel binds, and whether it writes each.
    pub bindings: Vec<(Memory, bool)>,
    pub arguments: Vec<usize>,
    /// Which of the step's numbers are the kernel's.
    pub numbers: Vec<usize>,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Memory {
    /// What the buffer of this index holds when the step starts. Unless that tensor has a clone, it is the buffer.
    Given(usize),
    Buffer(usize),
    OldPack,
    NewPack,
    Arena,
}

impl Memory {
    pub fn buffer(self) -> Option<usize> {
        if let Self::Given(index) | Self::Buffer(index) = self { Some(index) } else { None }
    }
}

impl Command {
    pub fn uses(&self, buffer: usize) -> bool {
        let is_it = |&(memory, _): &(Memory, bool)| memory.buffer() == Some(buffer);
        match self {
            Self::Launch(launch) => launch.bindings.iter().any(is_it),
            Self::Matmul { factors, result } => *result == buffer || factors.iter().any(is_it),
        }
    }
}

/// A kernel and its hash, which stands for it. CubeCL looks a kernel up at each launch.
#[derive(Debug, Clone)]
pub struct Hashed {
    pub code: Arc<Kernel>,
    hash: u64,
}

impl Hashed {
    pub fn new(kernel: Kernel) -> Self {
        Self { hash: FixedState::default().hash_one(&kernel), code: Arc::new(kernel) }
    }
}

impl PartialEq for Hashed {
    fn eq(&self, other: &Self) -> bool {
        self.hash == other.hash
    }
}

impl Eq for Hashed {}

impl Hash for Hashed {
    fn hash<H: Hasher>(&self, state: &mut H) {
        state.write_u64(self.hash);
    }
}

/// The index of one of a kernel's integer arguments.
pub type Argument = usize;

#[derive(Debug, Clone, PartialEq, Eq, Hash)]
pub struct Kernel {
    /// A workgroup ends one before it starts the next.
    pub steps: Vec<Step>,
    /// A block's rows and columns, and the blocks along each side.
    pub block: [Argument; 2],
    pub counts: [Argument; 2],
    /// The workgroups in each row of blocks but the first.
    pub later_row_length: Argument,
    /// The vectors of shared memory that hold staged matrices and results.
    pub shared_length: usize,
}

#[derive(Debug, Clone, PartialEq, Eq, Hash)]
pub struct Step {
    /// The sides of the grid along which all workgroups run it. Along the others, only the first does.
    pub spread: Sides,
    pub action: Action,
}

#[derive(Debug, Clone, PartialEq, Eq, Hash)]
pub enum Action {
    Pass(Pass),
    Cholesky {
        gram: Place,
        inverse: Place,
        lengths: Place,
    },
    /// Adds up `count` parts, which lie one after the other. Each entry has so many `helpers` among the threads.
    Gather {
        first_part: Place,
        count: Argument,
        helpers: Argument,
        result: Place,
    },
    /// Copies a result from shared memory to global memory.
    Publish {
        from: Place,
        to: Place,
    },
}

/// A workgroup's piece of a matrix.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub struct Piece {
    pub shape: [Argument; 2],
    pub split: Split,
}

/// One loop over the tiles of a workgroup's piece of a domain.
#[derive(Debug, Clone, PartialEq, Eq, Hash)]
pub struct Pass {
    pub tiling: Tiling,
    pub domain: Piece,
    /// Whether the short loops within a tile are written out, and each tile is loaded while the last is used.
    pub is_tuned: bool,
    pub staged: Vec<Staged>,
    pub nodes: Vec<Node<Load>>,
    /// Each of these starts with the index of its node.
    pub stores: Vec<(usize, Target)>,
    pub sums: Vec<(usize, Output, Place)>,
    /// The second is the index of the staged basis.
    pub projections: Vec<(usize, usize, Place)>,
}

/// The part of a thin matrix that goes with the current tile, in shared memory.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub struct Staged {
    pub place: Place,
    pub side: Side,
    pub rank: usize,
    /// Its first vector in shared memory.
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

/// What a workgroup sees of a small matrix, which is stored by rows of whole vectors.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub struct Place {
    /// Its first vector. In global memory, that is its stack's.
    pub start: Argument,
    pub piece: Piece,
    pub view: View,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub enum View {
    /// Shared memory holds the piece alone.
    Shared,
    /// Global memory, which is bound at this index, holds all. The stack's matrices lie so many matrices apart.
    Read { binding: usize, spacing: Argument },
    /// The same, with a part for each block along these sides. Of the workgroups that have the same numbers, only
    /// the first writes them.
    Write { binding: usize, parts: Sides },
}
