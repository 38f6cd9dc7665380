//! Where a launch keeps its small results.
//!
//! What passes from one thread to another within a launch is in shared memory: Vulkan does not promise that a thread
//! sees another's store to global memory. What a later launch reads is in global memory. A result can be in both.

use std::collections::HashMap;
use std::ops::{Range, RangeInclusive};

use super::analysis::Analysis;
use super::fill::Filling;
use super::passes::Group;
use crate::gpu::trace::graph::{Access, Home, Id, Work};
use crate::gpu::trace::pack::LANES;
use crate::operands::{Output, Side};

#[derive(Debug, Clone)]
pub struct Storage {
    /// The first vector of each matrix in shared memory. Each group stages its thin matrices from vector 0 on.
    pub shared: HashMap<Id, usize>,
    pub shared_length: usize,
    /// For each matrix, whether it is needed after this launch.
    pub is_needed_later: Vec<bool>,
    /// For each matrix, the last group that reads it.
    pub last_readers: Vec<Option<usize>>,
}

/// Vectors of shared memory, and the groups during which they are in use.
struct Room {
    vectors: Range<usize>,
    live_range: RangeInclusive<usize>,
}

impl Storage {
    pub fn new(analysis: &Analysis, filling: &Filling, groups: &[Group]) -> Self {
        let graph = analysis.graph;
        let mut last_readers = vec![None; graph.values.len()];
        for (number, group) in groups.iter().enumerate() {
            let inputs = group.operations.iter().flat_map(|&index| filling.progress.inputs(analysis, index));
            inputs.for_each(|(id, _)| last_readers[id] = Some(number));
        }

        let mut wanted = Vec::new();
        for (number, group) in groups.iter().enumerate() {
            for (id, output) in group.operations.iter().flat_map(|&index| graph.operations[index].results()) {
                let (value, last) = (graph.values[id], last_readers[id].unwrap_or(number));
                let is_shared = value.home.buffer().is_none()
                    && (last > number || accumulates(analysis, filling, group, output));
                if let Some(share) = filling.shares[id].filter(|_| is_shared) {
                    let [rows, columns] = filling.grid.piece(value.shape, share.split);
                    wanted.push((id, rows * columns.div_ceil(LANES), number..=last));
                }
            }
        }

        let staging = |(number, group): (usize, &Group)| Room {
            vectors: 0..staging_length(analysis, filling, group),
            live_range: number..=number,
        };
        let mut rooms: Vec<Room> = groups.iter().enumerate().map(staging).collect();
        // The largest go first, and the small ones fill the gaps.
        wanted.sort_by_key(|&(_, length, _)| std::cmp::Reverse(length));
        let place = |(id, length, live_range)| (id, add_room(&mut rooms, length, live_range));
        let shared = wanted.into_iter().map(place).collect();
        let shared_length = rooms.iter().map(|room| room.vectors.end).max().unwrap_or(0);
        Self { shared, shared_length, is_needed_later: needed_later(analysis, filling), last_readers }
    }
}

/// Whether the `group` adds to an `output` in more than one turn of its outer loop.
fn accumulates(analysis: &Analysis, filling: &Filling, group: &Group, output: Output) -> bool {
    let outer = group.tiling.outer();
    let piece = filling.grid.piece(analysis.graph.operations[group.operations[0]].domain, group.split);
    output == Output::Sums(outer.other()) && piece[outer.axis()] > group.tiling.shape()[outer.axis()]
}

/// The vectors that a group needs for its own work.
fn staging_length(analysis: &Analysis, filling: &Filling, group: &Group) -> usize {
    let leader = &analysis.graph.operations[group.operations[0]];
    if matches!(leader.work, Work::Cholesky { .. }) {
        return leader.domain[0] * leader.domain[1].div_ceil(LANES);
    }
    let mut staged: Vec<(Id, Side)> = Vec::new();
    for (id, access) in group.operations.iter().flat_map(|&index| filling.progress.inputs(analysis, index)) {
        match access {
            Access::Along(side) if !staged.contains(&(id, side)) => staged.push((id, side)),
            _ => {}
        }
    }
    staged
        .iter()
        .map(|&(id, side)| analysis.graph.values[id].shape[0] * group.tiling.vectors_along(side))
        .sum()
}

/// Adds the first room of `length` that is free during `live_range`, and returns its start.
fn add_room(rooms: &mut Vec<Room>, length: usize, live_range: RangeInclusive<usize>) -> usize {
    let overlaps = |room: &&Room| {
        room.live_range.start() <= live_range.end() && live_range.start() <= room.live_range.end()
    };
    let mut taken: Vec<&Range<usize>> = rooms.iter().filter(overlaps).map(|room| &room.vectors).collect();
    taken.sort_by_key(|vectors| vectors.start);
    let mut start = 0;
    for vectors in taken {
        if vectors.start < start + length {
            start = start.max(vectors.end);
        }
    }
    rooms.push(Room { vectors: start..start + length, live_range });
    start
}

fn needed_later(analysis: &Analysis, filling: &Filling) -> Vec<bool> {
    let (graph, progress) = (analysis.graph, &filling.progress);
    let mut is_needed: Vec<bool> =
        graph.values.iter().map(|value| matches!(value.home, Home::NewPack(_))).collect();
    let later = (0..progress.done.len()).filter(|&index| !progress.done[index]);
    let read_later = later.flat_map(|index| progress.inputs(analysis, index)).map(|(id, _)| id);
    read_later.chain(graph.kept.iter().copied()).for_each(|id| is_needed[id] = true);
    is_needed
}
