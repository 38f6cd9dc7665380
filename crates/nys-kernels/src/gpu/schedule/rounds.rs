//! Cutting a graph into the fewest launches.

use std::cmp::Reverse;
use std::rc::Rc;

use super::analysis::{Analysis, Size};
use super::fill::{Filling, Progress, fill};
use super::grid::{Grid, THREADS};
use super::passes::{Group, group};
use super::storage::Storage;
use crate::error::Fallback;
use crate::gpu::trace::graph::Work;
use crate::gpu::trace::pack::LANES;

/// The search goes on from this many of the ways that have got furthest.
const WAYS_KEPT: usize = 12;
/// A driver's time to compile a kernel grows faster than its length. So a launch has at most this many passes.
const MOST_PASSES: usize = 56;
/// A graph of more operations than the first number sets up a state, and runs once. Its launches have the second.
const LONG_GRAPH: usize = 130;
const MOST_PASSES_OF_LONG_GRAPH: usize = 12;
/// Moving a number to or from the device's memory counts as this many steps within a workgroup.
const COST_OF_TRAFFIC: usize = 64;

/// One launch, and the matrix products that come just before it.
#[derive(Debug)]
pub struct Round {
    pub filling: Filling,
    pub groups: Vec<Group>,
    pub storage: Storage,
}

/// The first launches of a schedule.
struct Way {
    rounds: Vec<Rc<Round>>,
    progress: Progress,
    cost: usize,
}

/// The launches of a graph, for workgroups that have `shared_bytes` of shared memory.
///
/// Each launch does all that it can, so only its grid is open to choice. This tries each choice, breadth first. Of the
/// shortest ways, it takes the one with the least traffic.
pub fn schedule(analysis: &Analysis, shared_bytes: usize) -> Result<Vec<Rc<Round>>, Fallback> {
    // Each thread has one vector of shared memory for sums.
    let shared_length = (shared_bytes / (LANES * size_of::<f32>())).saturating_sub(THREADS);
    let grids = analysis.grids();
    let mut ways = vec![Way { rounds: Vec::new(), progress: Progress::start(analysis), cost: 0 }];
    while let Some(best) = ways.first() {
        if !best.progress.done.contains(&false) {
            return Ok(ways.swap_remove(0).rounds);
        }
        let longer = |(way, &grid): (&Way, &Grid)| {
            let round = Rc::new(Round::fitting(analysis, &way.progress, grid, shared_length)?);
            let (progress, cost) = (round.filling.progress.clone(), way.cost + round.cost(analysis));
            Some(Way { rounds: [way.rounds.as_slice(), &[round]].concat(), progress, cost })
        };
        ways = ways
            .iter()
            .flat_map(|way| grids.iter().map(move |grid| (way, grid)))
            .filter_map(longer)
            .collect();
        ways.sort_by(|a, b| (&a.progress.done, a.cost).cmp(&(&b.progress.done, b.cost)));
        ways.dedup_by(|a, b| a.progress.done == b.progress.done);
        ways.sort_by_cached_key(|way| {
            (Reverse(way.progress.done.iter().filter(|&&it| it).count()), way.cost)
        });
        ways.truncate(WAYS_KEPT);
    }
    Err(Fallback::Limit("shared memory"))
}

impl Round {
    /// The longest launch on `grid` that keeps to `shared_length`, if there is one that is of any use.
    fn fitting(analysis: &Analysis, before: &Progress, grid: Grid, shared_length: usize) -> Option<Self> {
        let most_passes =
            if before.done.len() > LONG_GRAPH { MOST_PASSES_OF_LONG_GRAPH } else { MOST_PASSES };
        let mut most_operations = 3 * most_passes;
        loop {
            let filling = fill(analysis, before, grid, most_operations);
            let passes_over_frame = filling.operations.iter().any(|it| analysis.sizes[it.0] == Size::Large);
            if filling.progress.done == before.done || (grid.covers_frame && !passes_over_frame) {
                return None;
            }
            let groups = group(analysis, &filling);
            let storage = Storage::new(analysis, &filling, &groups);
            if groups.len() <= most_passes && storage.shared_length <= shared_length {
                return Some(Self { filling, groups, storage });
            }
            most_operations = filling.operations.len() - 1;
        }
    }

    /// An estimate of its time, in steps of a workgroup on one entry.
    fn cost(&self, analysis: &Analysis) -> usize {
        let (graph, Filling { grid, progress, .. }) = (analysis.graph, &self.filling);
        let entries = |[rows, columns]: [usize; 2]| rows * columns.next_multiple_of(LANES);
        let of_group = |group: &Group| {
            let leader = &graph.operations[group.operations[0]];
            let parts = if let Work::Gather { parts, .. } = leader.work { progress.parts[parts] } else { 1 };
            let workgroups = grid.blocks(group.spread).min(grid.workgroups());
            let work = parts * entries(grid.piece(leader.domain, group.split)) * workgroups;

            let is_large = analysis.sizes[group.operations[0]] == Size::Large;
            let outputs = group.operations.iter().flat_map(|&index| &analysis.outputs[index]);
            let stored = outputs.filter(|&&id| self.storage.is_needed_later[id]);
            let stored: usize = stored.map(|&id| progress.parts[id] * entries(graph.values[id].shape)).sum();
            // What is stored is read back.
            work + COST_OF_TRAFFIC * (usize::from(is_large) * entries(leader.domain) + 2 * stored)
        };
        self.groups.iter().map(of_group).sum::<usize>() + grid.workgroups()
    }
}
