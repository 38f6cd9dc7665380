//! Cutting a graph into the fewest launches.
//!
//! Workgroups cannot wait for each other. So an operation joins a launch only if each workgroup finds all that it
//! reads in its own results, or in those of earlier launches.

use std::collections::BTreeMap;

use super::graph::{Access, Graph, Id, Operation, Work};
use super::kernel::{STRIP, TILE_LENGTH};
use crate::optimizers::kron::machine::{Side, Sum};

/// One workgroup takes a matrix of up to this many tiles, such as 128 x 128, and a vector of up to this length,
/// which covers the bias of a large vocabulary.
const MOST_TILES_ALONE: usize = 16;
const LONGEST_VECTOR_ALONE: usize = 1 << 18;
/// Strips widen until they are no more than this many. That bounds the parts of a sum.
const MOST_STRIPS: usize = 256;

/// Whether one workgroup takes a parameter's matrix of `shape`.
pub(super) fn fits_one_workgroup([rows, columns]: [usize; 2]) -> bool {
    let tiles = rows.min(columns).div_ceil(STRIP) * rows.max(columns).div_ceil(TILE_LENGTH);
    tiles <= MOST_TILES_ALONE || (rows == 1 && columns <= LONGEST_VECTOR_ALONE)
}

/// How a launch shares one side of the parameter out between workgroups.
#[derive(Debug, Clone, Copy)]
pub(super) struct Strips {
    pub side: Side,
    pub width: usize,
    pub count: usize,
}

impl Strips {
    fn new(side: Side, shape: [usize; 2]) -> Self {
        let length = shape[side.axis()];
        let width = length.div_ceil(MOST_STRIPS).next_multiple_of(STRIP);
        Self { side, width, count: length.div_ceil(width) }
    }
}

/// What one launch does.
#[derive(Debug, Clone)]
pub(super) struct Round {
    /// Without strips, each matrix of the stack has one workgroup.
    pub strips: Option<Strips>,
    /// The index of each operation, and the side of its domain that is shared out. Without one, every workgroup
    /// does it all.
    pub operations: Vec<(usize, Option<Side>)>,
}

/// What a workgroup has of a matrix that its own launch makes.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
enum Reach {
    /// Nothing, as it is yet to be made.
    Missing,
    /// One part of a sum.
    Part,
    Strip(Side),
    /// Its own copy.
    Copy,
    /// All of it, from an earlier launch.
    Done,
}

/// The launches of `graph`, or `None` if there are none that do it all.
///
/// Each launch does all that it can, so only its strips are open to choice. This tries each choice, breadth first.
/// Of the shortest ways, it takes the one whose workgroups have the least to do.
pub(super) fn schedule(graph: &Graph) -> Option<Vec<Round>> {
    let all = [None, Some(Side::Rows), Some(Side::Columns)];
    let choices = if fits_one_workgroup(graph.shape) { &all[..1] } else { &all };
    let earlier_readers = earlier_readers(graph);
    let mut ways = BTreeMap::from([(vec![false; graph.operations.len()], (0, Vec::new()))]);
    while !ways.is_empty() {
        if let Some((_, rounds)) = ways.remove(&vec![true; graph.operations.len()]) {
            return Some(rounds);
        }
        let mut longer_ways = BTreeMap::new();
        for ((done, (cost, rounds)), side) in
            ways.iter().flat_map(|way| choices.iter().map(move |it| (way, it)))
        {
            let (mut done, strips) = (done.clone(), side.map(|side| Strips::new(side, graph.shape)));
            let round = fill(graph, &earlier_readers, strips, &mut done);
            let cost = cost + round.cost(graph);
            let is_best = longer_ways.get(&done).is_none_or(|(best, _)| cost < *best);
            if is_best && !round.operations.is_empty() {
                longer_ways.insert(done, (cost, [rounds.as_slice(), &[round]].concat()));
            }
        }
        ways = longer_ways;
    }
    None
}

/// For each operation, the others that read what it writes over.
pub(super) fn earlier_readers(graph: &Graph) -> Vec<Vec<usize>> {
    let readers = |(index, writer): (usize, &Operation)| {
        let reads_it = |&other: &usize| {
            graph.operations[other].inputs().iter().any(|(id, _)| writer.replaces.contains(id))
        };
        if writer.replaces.is_empty() { Vec::new() } else { (0..index).filter(reads_it).collect() }
    };
    graph.operations.iter().enumerate().map(readers).collect()
}

/// The launch of all operations that can follow those that are `done`, which they then join.
fn fill(graph: &Graph, earlier_readers: &[Vec<usize>], strips: Option<Strips>, done: &mut [bool]) -> Round {
    let mut reaches = vec![Reach::Done; graph.values.len()];
    let mut operations = Vec::new();
    for (index, operation) in graph.operations.iter().enumerate() {
        if done[index] {
            continue;
        }
        operation.outputs().into_iter().for_each(|id| reaches[id] = Reach::Missing);
        if let Work::Gather { parts, result, spans_stack: false } = operation.work
            && matches!(reaches[parts], Reach::Strip(_) | Reach::Copy)
        {
            // There is one part, which is the sum.
            (reaches[result], done[index]) = (reaches[parts], true);
            continue;
        }
        let Some(split) = split(graph, operation, strips) else { continue };
        let is_at_hand = |&(id, access): &(Id, Access)| match (reaches[id], access) {
            (Reach::Done, _) => true,
            (Reach::Copy, _) => !matches!(operation.work, Work::Gather { .. }),
            (Reach::Strip(side), Access::Entrywise) => split == Some(side),
            (Reach::Strip(Side::Columns), Access::Along(side)) => split == Some(side),
            _ => false,
        };
        if operation.inputs().iter().all(is_at_hand) && earlier_readers[index].iter().all(|&it| done[it]) {
            note_results(operation, split, &mut reaches);
            done[index] = true;
            operations.push((index, split));
        }
    }
    Round { strips, operations }
}

/// The side of the operation's domain that `strips` share out, if any; or `None` if it cannot run with them.
fn split(graph: &Graph, operation: &Operation, strips: Option<Strips>) -> Option<Option<Side>> {
    let is_gather = matches!(operation.work, Work::Gather { .. });
    let is_whole = operation.domain == graph.shape && !is_gather;
    let Some(strips) = strips else {
        let is_thin = matches!(operation.work, Work::Orthonormalise { .. }) || !is_whole;
        return (is_thin || fits_one_workgroup(graph.shape)).then_some(None);
    };
    let split = match operation.domain {
        _ if is_whole => Some(strips.side),
        [_, columns] if columns == graph.shape[strips.side.axis()] && columns > 1 => Some(Side::Columns),
        [rows, columns] if rows.max(columns) <= TILE_LENGTH => None,
        _ => return None,
    };
    match operation.work {
        Work::Orthonormalise { .. } => None,
        // Its parts would be as many thin matrices as there are strips.
        Work::Project { side, .. } if split == Some(side) => None,
        _ => Some(split),
    }
}

fn note_results(operation: &Operation, split: Option<Side>, reaches: &mut [Reach]) {
    let thin = if split.is_some() { Reach::Strip(Side::Columns) } else { Reach::Copy };
    let Work::Sweep { results, sums, .. } = &operation.work else {
        return operation.outputs().into_iter().for_each(|id| reaches[id] = thin);
    };
    results.iter().for_each(|&(_, id)| reaches[id] = split.map_or(Reach::Copy, Reach::Strip));
    sums.iter()
        .for_each(|&(_, sum, id)| reaches[id] = if is_partial(sum, split) { Reach::Part } else { thin });
}

/// Whether each workgroup finds only a part of `sum`, if the side `split` is shared out.
pub(super) fn is_partial(sum: Sum, split: Option<Side>) -> bool {
    split.is_some_and(|side| sum != Sum::Each(side))
}

impl Round {
    /// The entries that one workgroup goes over. A sum that is gathered counts as having the most parts.
    fn cost(&self, graph: &Graph) -> usize {
        let cost = |&(index, split): &(usize, Option<Side>)| {
            let Operation { domain: [rows, columns], work, .. } = &graph.operations[index];
            let parts = if matches!(work, Work::Gather { .. }) { MOST_STRIPS } else { 1 };
            let workers = self.strips.filter(|_| split.is_some()).map_or(1, |strips| strips.count);
            parts * rows * columns / workers
        };
        self.operations.iter().map(cost).sum()
    }
}
