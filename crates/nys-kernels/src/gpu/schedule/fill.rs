//! The operations that one launch can do.
//!
//! Workgroups cannot wait for each other. So an operation joins a launch only if each workgroup finds all that it
//! reads in its own results, or in those of earlier launches.

use super::analysis::Analysis;
use super::grid::{Grid, Sides, Split};
use crate::gpu::trace::graph::{Access, Id, Work};
use crate::operands::Output;

/// Each workgroup that needs a sum adds up its parts for itself, if a launch then loads no more than this many numbers
/// for each of the parameter's, and the second number besides. Otherwise the sum waits for the next launch.
const REPEATED_LOADS_AN_ENTRY: usize = 4;
const REPEATED_LOADS_BESIDES: usize = 1 << 20;

/// What the launches so far have done.
#[derive(Debug, Clone)]
pub struct Progress {
    /// For each operation.
    pub done: Vec<bool>,
    /// For each matrix, the one that holds its numbers. For a sum in a single part, that is the part.
    pub sources: Vec<Id>,
    /// For each matrix, the parts that it is in.
    pub parts: Vec<usize>,
}

impl Progress {
    pub fn start(analysis: &Analysis) -> Self {
        let values = analysis.graph.values.len();
        Self {
            done: vec![false; analysis.sizes.len()],
            sources: (0..values).collect(),
            parts: vec![1; values],
        }
    }

    /// The matrices that hold what operation `index` reads.
    pub fn inputs(&self, analysis: &Analysis, index: usize) -> impl Iterator<Item = (Id, Access)> {
        analysis.inputs[index].iter().map(|&(id, access)| (self.sources[id], access))
    }
}

/// What a workgroup has of a matrix that its own launch makes.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Share {
    pub split: Split,
    /// The sides of the grid along which it has only a part of each sum.
    pub parts: Sides,
}

/// The work of one launch.
#[derive(Debug, Clone)]
pub struct Filling {
    pub grid: Grid,
    /// The matrix products that come just before it.
    pub products: Vec<usize>,
    /// The index of each operation, and how its domain is divided.
    pub operations: Vec<(usize, Split)>,
    /// For each matrix that it makes.
    pub shares: Vec<Option<Share>>,
    /// How far that takes the step.
    pub progress: Progress,
}

/// The launch on `grid` of the first operations that can follow those done `before`, and of `most` at most.
pub fn fill(analysis: &Analysis, before: &Progress, grid: Grid, most: usize) -> Filling {
    let (graph, progress) = (analysis.graph, before.clone());
    let shares = vec![None; graph.values.len()];
    let filling = Filling { grid, products: Vec::new(), operations: Vec::new(), shares, progress };
    let mut filler = Filler {
        analysis,
        filling,
        is_missing: vec![false; graph.values.len()],
        is_costly: vec![false; graph.values.len()],
    };
    for index in (0..before.done.len()).filter(|&index| !before.done[index]) {
        let is_done = filler.try_to_add(index, most);
        filler.filling.progress.done[index] = is_done;
        analysis.outputs[index].iter().for_each(|&id| filler.is_missing[id] = !is_done);
    }
    filler.filling
}

struct Filler<'a> {
    analysis: &'a Analysis<'a>,
    filling: Filling,
    /// For each matrix, whether it is yet to be made.
    is_missing: Vec<bool>,
    /// Whether it would cost too many loads, if more workgroups than must made it.
    is_costly: Vec<bool>,
}

impl Filler<'_> {
    fn try_to_add(&mut self, index: usize, most: usize) -> bool {
        let (analysis, filling) = (self.analysis, &mut self.filling);
        let inputs: Vec<(Id, Access)> = filling.progress.inputs(analysis, index).collect();
        let is_next = analysis.earlier_users[index].iter().all(|&user| filling.progress.done[user]);
        if !is_next || inputs.iter().any(|&(id, _)| self.is_missing[id]) {
            return false;
        }
        let is_from_earlier_launches = inputs.iter().all(|&(id, _)| filling.shares[id].is_none());
        match analysis.graph.operations[index].work {
            Work::Matmul { .. } => {
                filling.products.extend(is_from_earlier_launches.then_some(index));
                return is_from_earlier_launches;
            }
            Work::Gather { parts, result, spans_stack: false } if filling.progress.parts[parts] == 1 => {
                filling.progress.sources[result] = parts;
                return true;
            }
            Work::Gather { .. } if !is_from_earlier_launches => return false,
            _ => {}
        }
        let Some(split) = analysis.split(index, filling.grid) else { return false };
        let joins = filling.operations.len() < most
            && inputs.iter().all(|&(id, access)| self.is_at_hand(id, access, split));
        if joins {
            let is_costly =
                self.repeats_too_many_loads(index, split) || inputs.iter().any(|&(id, _)| self.is_costly[id]);
            analysis.outputs[index].iter().for_each(|&id| self.is_costly[id] = is_costly);
            self.add(index, split);
        }
        joins
    }

    /// Whether an operation whose domain has this `split` finds what it reads of matrix `id` in its own workgroup.
    fn is_at_hand(&self, id: Id, access: Access, split: Split) -> bool {
        let Some(share) = self.filling.shares[id] else { return true };
        let wanted = piece_read(access, split);
        let has_piece = (0..2).all(|axis| share.split[axis].is_none() || share.split[axis] == wanted[axis]);
        let needs_more_workgroups = !Sides::of(share.split).contains(Sides::of(split));
        has_piece && share.parts == Sides::NONE && !(self.is_costly[id] && needs_more_workgroups)
    }

    fn repeats_too_many_loads(&self, index: usize, split: Split) -> bool {
        let (graph, grid) = (self.analysis.graph, self.filling.grid);
        let Work::Gather { parts, .. } = graph.operations[index].work else { return false };
        let [rows, columns] = grid.piece(graph.operations[index].domain, split);
        let loads = self.filling.progress.parts[parts] * rows * columns * grid.workgroups();
        loads > REPEATED_LOADS_AN_ENTRY * graph.shape[0] * graph.shape[1] + REPEATED_LOADS_BESIDES
    }

    fn add(&mut self, index: usize, split: Split) {
        let filling = &mut self.filling;
        filling.operations.push((index, split));
        let share = |output: Output| match output {
            Output::Entries => Share { split, parts: Sides::NONE },
            Output::Sums(side) => Share {
                split: [None, split[side.axis()]],
                parts: Sides::of([None, split[side.other().axis()]]),
            },
            Output::Total => Share { split: [None; 2], parts: Sides::of(split) },
        };
        for (id, output) in self.analysis.graph.operations[index].results() {
            filling.shares[id] = Some(share(output));
            filling.progress.parts[id] = filling.grid.blocks(share(output).parts);
        }
    }
}

/// The piece that an operation with this `split` reads of a matrix.
pub fn piece_read(access: Access, split: Split) -> Split {
    match access {
        Access::Entrywise => split,
        Access::Along(side) => [None, split[side.axis()]],
        Access::All => [None; 2],
    }
}
