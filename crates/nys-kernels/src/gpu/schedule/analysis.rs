//! What the scheduler asks of each operation again and again.

use super::grid::{Grid, Split};
use crate::gpu::trace::graph::{Access, Graph, Id, Operation, Work};
use crate::operands::{Output, Side};

/// A matrix with more rows is not thin.
const HIGHEST_RANK: usize = 128;

/// What an operation goes over.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Size {
    /// A matrix that is cut into blocks.
    Large,
    /// A thin matrix that lies along this side of the parameter.
    Thin(Side),
    /// A matrix that one workgroup takes whole.
    Small,
}

/// A graph, and for each of its operations:
pub struct Analysis<'a> {
    pub graph: &'a Graph,
    pub inputs: Vec<Vec<(Id, Access)>>,
    pub outputs: Vec<Vec<Id>>,
    pub sizes: Vec<Size>,
    /// The others that use what it writes over.
    pub earlier_users: Vec<Vec<usize>>,
}

impl<'a> Analysis<'a> {
    pub fn new(graph: &'a Graph) -> Self {
        let inputs: Vec<_> = graph.operations.iter().map(Operation::inputs).collect();
        let outputs: Vec<_> = graph.operations.iter().map(Operation::outputs).collect();
        let operands = |index: usize| inputs[index].iter().map(|input| &input.0).chain(&outputs[index]);
        let users = |(index, writer): (usize, &Operation)| {
            (0..index).filter(|&other| operands(other).any(|id| writer.replaces.contains(id))).collect()
        };
        let earlier_users = graph.operations.iter().enumerate().map(users).collect();
        let has_buffer = |index: usize| operands(index).any(|&id| graph.values[id].home.buffer().is_some());
        let sizes = sizes(graph, &(0..inputs.len()).map(has_buffer).collect::<Vec<_>>());
        Self { graph, inputs, outputs, sizes, earlier_users }
    }

    /// How `grid` divides the domain of operation `index`, or `None` if that cannot run on it.
    pub fn split(&self, index: usize, grid: Grid) -> Option<Split> {
        let domain = self.graph.operations[index].domain;
        match self.sizes[index] {
            Size::Large => (grid.covers_frame && grid.frame == domain)
                .then(|| [Side::Rows, Side::Columns].map(|side| grid.dividing(side))),
            Size::Thin(side) => (grid.frame == self.graph.shape).then(|| [None, grid.dividing(side)]),
            Size::Small => Some([None; 2]),
        }
    }

    /// The grids to try for a launch.
    pub fn grids(&self) -> Vec<Grid> {
        let large = self.graph.operations.iter().zip(&self.sizes).filter(|(_, size)| **size == Size::Large);
        let mut frames: Vec<[usize; 2]> = large.map(|(operation, _)| operation.domain).collect();
        frames.sort_unstable();
        frames.dedup();
        frames
            .into_iter()
            .flat_map(Grid::covering)
            .chain([Grid::for_thin_matrices(self.graph.shape)])
            .collect()
    }
}

fn sizes(graph: &Graph, has_buffer: &[bool]) -> Vec<Size> {
    let sides = sides_of_columns(graph, has_buffer);
    let size = |(operation, &has_buffer): (&Operation, &bool)| {
        let [rows, columns] = operation.domain;
        let by_use = along(operation, Side::Columns).into_iter().find_map(|id| sides[id]);
        let by_length =
            [Side::Rows, Side::Columns].into_iter().find(|side| graph.shape[side.axis()] == columns);
        match (by_use, by_length) {
            _ if matches!(operation.work, Work::Cholesky { .. }) => Size::Small,
            _ if has_buffer || rows > HIGHEST_RANK => Size::Large,
            (Some(side), _) => Size::Thin(side),
            _ if columns <= HIGHEST_RANK => Size::Small,
            (_, Some(side)) => Size::Thin(side),
            _ => Size::Large,
        }
    };
    graph.operations.iter().zip(has_buffer).map(size).collect()
}

/// The side of the parameter that each thin matrix lies along, as far as its uses tell. Its length cannot, if the
/// parameter is square.
fn sides_of_columns(graph: &Graph, has_buffer: &[bool]) -> Vec<Option<Side>> {
    let mut sides = vec![None; graph.values.len()];
    let mut thin_operands = Vec::new();
    for (operation, &has_buffer) in graph.operations.iter().zip(has_buffer) {
        if !has_buffer {
            thin_operands.push(along(operation, Side::Columns));
        } else if operation.domain == graph.shape {
            for side in [Side::Rows, Side::Columns] {
                along(operation, side).into_iter().for_each(|id| sides[id] = Some(side));
            }
        }
    }
    // What goes with a thin matrix's columns lies along the same side.
    while let Some(place) = thin_operands.iter().position(|ids| ids.iter().any(|&id| sides[id].is_some())) {
        let ids = thin_operands.swap_remove(place);
        let side = ids.iter().find_map(|&id| sides[id]);
        ids.into_iter().for_each(|id| sides[id] = side);
    }
    sides
}

/// The matrices of an `operation` whose columns go with one `side` of its domain.
fn along(operation: &Operation, side: Side) -> Vec<Id> {
    let goes_along = |access: Access| {
        access == Access::Along(side) || (access == Access::Entrywise && side == Side::Columns)
    };
    let mut ids: Vec<Id> =
        operation.inputs().into_iter().filter(|&(_, access)| goes_along(access)).map(|(id, _)| id).collect();
    match &operation.work {
        Work::Sweep { results, sums, .. } => {
            ids.extend(results.iter().filter(|_| side == Side::Columns).map(|&(_, id)| id));
            ids.extend(sums.iter().filter(|&&(_, sum, _)| sum == Output::Sums(side)).map(|&(_, _, id)| id));
        }
        Work::Gather { result, .. } if side == Side::Columns => ids.push(*result),
        Work::Project { side: summed, result, .. } if *summed != side => ids.push(*result),
        _ => {}
    }
    ids
}
