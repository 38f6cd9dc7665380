//! Cutting a graph into the fewest launches.
//!
//! Workgroups cannot wait for each other. So an operation joins a launch only if each workgroup finds all that it
//! reads in its own results, or in those of earlier launches.

use std::collections::BTreeMap;

use super::strips::{MOST_STRIPS, Strips, TILE_LENGTH, fits_one_workgroup};
use crate::gpu::trace::graph::{Access, Graph, Id, Operation, Work};
use crate::operands::{Output, Side};

/// What one launch does, and the matrix products that come just before it.
#[derive(Debug, Clone)]
pub struct Round {
    pub products: Vec<usize>,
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
pub fn schedule(graph: &Graph) -> Option<Vec<Round>> {
    let all = [None, Some(Side::Rows), Some(Side::Columns)];
    let choices = if fits_one_workgroup(graph.shape) { &all[..1] } else { &all };
    let earlier_users = earlier_users(graph);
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
            let round = fill(graph, &earlier_users, strips, &mut done);
            let cost = cost + round.cost(graph);
            let is_best = longer_ways.get(&done).is_none_or(|(best, _)| cost < *best);
            if is_best && !(round.operations.is_empty() && round.products.is_empty()) {
                longer_ways.insert(done, (cost, [rounds.as_slice(), &[round]].concat()));
            }
        }
        ways = longer_ways;
    }
    None
}

/// For each operation, the others that use what it writes over.
pub fn earlier_users(graph: &Graph) -> Vec<Vec<usize>> {
    let users = |(index, writer): (usize, &Operation)| {
        let uses_it = |&other: &usize| {
            let other = &graph.operations[other];
            let mut used = other.inputs().into_iter().map(|(id, _)| id).chain(other.outputs());
            used.any(|id| writer.replaces.contains(&id))
        };
        if writer.replaces.is_empty() { Vec::new() } else { (0..index).filter(uses_it).collect() }
    };
    graph.operations.iter().enumerate().map(users).collect()
}

/// The launch of all operations that can follow those that are `done`, which they then join.
fn fill(graph: &Graph, earlier_users: &[Vec<usize>], strips: Option<Strips>, done: &mut [bool]) -> Round {
    let mut reaches = vec![Reach::Done; graph.values.len()];
    let (mut products, mut operations) = (Vec::new(), Vec::new());
    for (index, operation) in graph.operations.iter().enumerate() {
        if done[index] {
            continue;
        }
        if let Work::Matmul { factors, .. } = operation.work
            && factors.iter().all(|&(id, _)| reaches[id] == Reach::Done)
        {
            products.push(index);
            done[index] = true;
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
        if operation.inputs().iter().all(is_at_hand) && earlier_users[index].iter().all(|&it| done[it]) {
            note_results(operation, split, &mut reaches);
            done[index] = true;
            operations.push((index, split));
        }
    }
    Round { products, strips, operations }
}

/// The side of the operation's domain that `strips` share out, if any; or `None` if it cannot run with them.
fn split(graph: &Graph, operation: &Operation, strips: Option<Strips>) -> Option<Option<Side>> {
    if matches!(operation.work, Work::Matmul { .. }) {
        return None;
    }
    let is_gather = matches!(operation.work, Work::Gather { .. });
    let is_whole = operation.domain == graph.shape && !is_gather;
    let Some(strips) = strips else {
        let is_thin = matches!(operation.work, Work::Cholesky { .. }) || !is_whole;
        return (is_thin || fits_one_workgroup(graph.shape)).then_some(None);
    };
    // A buffer has no copy for each workgroup.
    let is_repeatable = operation.outputs().iter().all(|&id| graph.values[id].home.buffer().is_none());
    let split = match operation.domain {
        _ if is_whole => Some(strips.side),
        [_, columns] if columns == graph.shape[strips.side.axis()] && columns > 1 => Some(Side::Columns),
        [rows, columns] if rows.max(columns) <= TILE_LENGTH && is_repeatable => None,
        _ => return None,
    };
    match operation.work {
        Work::Cholesky { .. } => split.is_none().then_some(None),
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
pub fn is_partial(sum: Output, split: Option<Side>) -> bool {
    split.is_some_and(|side| sum != Output::Sums(side))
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
