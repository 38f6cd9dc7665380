//! A step's operations, and the matrices that pass between them. Each matrix is written once.

use crate::operands::{Output, Side};

/// A matrix's index in [`Graph::values`].
pub type Id = usize;

#[derive(Debug, Clone, Default)]
pub struct Graph {
    /// The parameter's matrices, and the shape of each.
    pub matrices: usize,
    pub shape: [usize; 2],
    pub values: Vec<Value>,
    /// Each comes after those that it depends on.
    pub operations: Vec<Operation>,
    /// The matrices that buffers hold when the step starts, and those that they must hold when it ends.
    pub given: Vec<Id>,
    pub kept: Vec<Id>,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub struct Value {
    pub shape: [usize; 2],
    pub home: Home,
}

/// Where a matrix is.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub enum Home {
    /// In the tensor of this index, which holds one matrix at a time. It is read only entry by entry.
    Buffer(usize),
    /// From this number on, in the last step's pack or in this one's.
    OldPack(usize),
    NewPack(usize),
    /// In shared memory, or in the one tensor that holds the small results that pass from launch to launch.
    Arena,
}

/// One instruction. Its operands are the indices of earlier ones, and `L` says what can be loaded.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub enum Node<L> {
    Load(L),
    /// The step's number of this index. Numbers change from step to step, and the kernel does not.
    Number(usize),
    Sqrt(usize),
    Abs(usize),
    Pair(Operator, usize, usize),
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub enum Operator {
    Add,
    Sub,
    Mul,
    Div,
    Min,
    Max,
    /// 1 where the first is below the second, and 0 elsewhere.
    IsBelow,
    /// The same for the first's size. It compares bits, so NaN gives 0 also under fast math.
    IsBounded,
    /// The first times the second. Where the second is zero, that is zero even if the first is NaN.
    Gated,
}

/// What a formula loads at an entry.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub enum Read {
    Entry(Id),
    /// The one entry of a `[1, 1]` matrix.
    Single(Id),
    /// The entry for its row, or for its column.
    Each(Side, Id),
    /// That entry of the product of two thin matrices, along the rows and along the columns.
    Product(Id, Id),
}

#[derive(Debug, Clone, PartialEq, Eq, Hash)]
pub struct Operation {
    /// The shape of the matrix that it goes over.
    pub domain: [usize; 2],
    pub work: Work,
    /// The matrices that it writes over. Whatever else reads them must come first.
    pub replaces: Vec<Id>,
}

#[derive(Debug, Clone, PartialEq, Eq, Hash)]
pub enum Work {
    /// Results and sums name the node of their term. Like a projection, a sum may be left in parts.
    Sweep {
        nodes: Vec<Node<Read>>,
        results: Vec<(usize, Id)>,
        sums: Vec<(usize, Output, Id)>,
    },
    /// Adds up the `parts` of one matrix's sum, or those of the whole stack.
    Gather {
        parts: Id,
        result: Id,
        spans_stack: bool,
    },
    Project {
        matrix: Id,
        basis: Id,
        side: Side,
        result: Id,
    },
    Cholesky {
        gram: Id,
        inverse: Id,
        lengths: Id,
    },
    /// Burn runs this between two launches. Its matrices are in f32 buffers. Each factor may be transposed.
    Matmul {
        factors: [(Id, bool); 2],
        result: Id,
    },
}

/// How an operation reads a matrix.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Access {
    Entrywise,
    /// Its columns go with this side of the domain.
    Along(Side),
    All,
}

impl Home {
    pub fn buffer(self) -> Option<usize> {
        if let Self::Buffer(index) = self { Some(index) } else { None }
    }
}

impl Graph {
    /// The matrices that have been in `home` so far.
    pub fn values_in(&self, home: Home) -> impl Iterator<Item = Id> {
        (0..self.values.len()).filter(move |&id| self.values[id].home == home)
    }
}

impl Operation {
    pub fn inputs(&self) -> Vec<(Id, Access)> {
        match self.work {
            Work::Sweep { ref nodes, .. } => {
                let each = nodes.iter().flat_map(|node| match *node {
                    Node::Load(Read::Entry(id)) => vec![(id, Access::Entrywise)],
                    Node::Load(Read::Single(id)) => vec![(id, Access::All)],
                    Node::Load(Read::Each(side, id)) => vec![(id, Access::Along(side))],
                    Node::Load(Read::Product(left, right)) => {
                        vec![(left, Access::Along(Side::Rows)), (right, Access::Along(Side::Columns))]
                    }
                    _ => Vec::new(),
                });
                each.collect()
            }
            Work::Gather { parts, .. } => vec![(parts, Access::Entrywise)],
            Work::Project { matrix, basis, side, .. } => {
                vec![(matrix, Access::Entrywise), (basis, Access::Along(side))]
            }
            Work::Cholesky { gram, .. } => vec![(gram, Access::All)],
            Work::Matmul { factors, .. } => factors.map(|(id, _)| (id, Access::All)).into(),
        }
    }

    /// The matrices that it makes, and how each comes from its domain. A projection is a sum for each place on a side.
    pub fn results(&self) -> Vec<(Id, Output)> {
        match self.work {
            Work::Sweep { ref results, ref sums, .. } => {
                let entries = results.iter().map(|&(_, id)| (id, Output::Entries));
                entries.chain(sums.iter().map(|&(_, sum, id)| (id, sum))).collect()
            }
            Work::Project { side, result, .. } => vec![(result, Output::Sums(side.other()))],
            Work::Gather { result, .. } | Work::Matmul { result, .. } => vec![(result, Output::Entries)],
            Work::Cholesky { inverse, lengths, .. } => {
                vec![(inverse, Output::Entries), (lengths, Output::Entries)]
            }
        }
    }

    pub fn outputs(&self) -> Vec<Id> {
        self.results().into_iter().map(|(id, _)| id).collect()
    }
}
