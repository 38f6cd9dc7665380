//! A step's operations, and the matrices that pass between them. Each matrix is written once.

use super::formula::Node;
use crate::optimizers::kron::machine::{Side, Sum};

/// A matrix's index in [`Graph::values`].
pub(super) type Id = usize;

#[derive(Debug, Clone, Default, PartialEq, Eq, Hash)]
pub(super) struct Graph {
    /// The parameter's matrices, and the shape of each.
    pub matrices: usize,
    pub shape: [usize; 2],
    pub values: Vec<Value>,
    /// Each comes after those that it depends on.
    pub operations: Vec<Operation>,
    /// The matrices that their buffers must hold when the step ends.
    pub kept: Vec<Id>,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub(super) struct Value {
    pub shape: [usize; 2],
    pub home: Home,
}

/// Where a matrix is.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub(super) enum Home {
    /// In the tensor of this index, which has the parameter's size.
    Buffer(usize),
    /// From this number on, in the last step's pack or in this one's.
    OldPack(usize),
    NewPack(usize),
    /// In the step's scratch memory.
    Board,
}

/// What a formula loads at an entry.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub(super) enum Read {
    Entry(Id),
    /// The one entry of a `[1, 1]` matrix.
    Single(Id),
    /// The entry for its row, or for its column.
    Each(Side, Id),
    /// That entry of the product of two thin matrices, along the rows and along the columns.
    Product(Id, Id),
}

#[derive(Debug, Clone, PartialEq, Eq, Hash)]
pub(super) struct Operation {
    /// The shape of the matrix that it goes over.
    pub domain: [usize; 2],
    pub work: Work,
    /// The matrices that it writes over. Whatever else reads them must come first.
    pub replaces: Vec<Id>,
}

#[derive(Debug, Clone, PartialEq, Eq, Hash)]
pub(super) enum Work {
    /// Results and sums name the node of their term. A sum may be left in parts, which `Gather` adds.
    Sweep {
        nodes: Vec<Node<Read>>,
        results: Vec<(usize, Id)>,
        sums: Vec<(usize, Sum, Id)>,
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
    /// `least` is the index of a number.
    Orthonormalise {
        thin: Id,
        result: Id,
        lengths: Id,
        least: usize,
    },
}

/// How an operation reads a matrix.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Access {
    Entrywise,
    /// Its columns go with this side of the domain.
    Along(Side),
    All,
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
            Work::Orthonormalise { thin, .. } => vec![(thin, Access::All)],
        }
    }

    pub fn outputs(&self) -> Vec<Id> {
        match self.work {
            Work::Sweep { ref results, ref sums, .. } => {
                results.iter().map(|result| result.1).chain(sums.iter().map(|sum| sum.2)).collect()
            }
            Work::Gather { result, .. } | Work::Project { result, .. } => vec![result],
            Work::Orthonormalise { result, lengths, .. } => vec![result, lengths],
        }
    }
}

impl Side {
    /// Its place in a shape.
    pub(super) fn axis(self) -> usize {
        if self == Self::Rows { 0 } else { 1 }
    }

    pub(super) fn other(self) -> Self {
        if self == Self::Rows { Self::Columns } else { Self::Rows }
    }
}
