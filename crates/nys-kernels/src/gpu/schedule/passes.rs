//! Joining the operations of one launch that go over the same entries, so that they share their loads.

use super::analysis::{Analysis, Size};
use super::fill::Filling;
use super::grid::{Sides, Split, TILE_LENGTH, Tiling};
use crate::gpu::trace::graph::{Access, Id, Work};
use crate::operands::{Output, Side};

/// Operations that one loop over their domain carries out.
#[derive(Debug, Clone)]
pub struct Group {
    pub operations: Vec<usize>,
    pub split: Split,
    /// The sides of the grid along which all workgroups run it. Along the others, only the first does.
    pub spread: Sides,
    pub tiling: Tiling,
}

/// The launch's operations as passes, in their order.
///
/// A pass over a large matrix waits until no smaller one is ready, so that the most can join it.
pub fn group(analysis: &Analysis, filling: &Filling) -> Vec<Group> {
    let needs = needs(analysis, filling);
    let spreads = spreads(filling, &needs);
    let index_of = |place: usize| filling.operations[place].0;
    let mut waiting: Vec<usize> = (0..needs.len()).collect();
    let mut groups = Vec::new();
    loop {
        let can_join = |place: usize, members: &[usize]| {
            needs[place].iter().all(|need| {
                !waiting.contains(&need.place) || (need.can_share_pass && members.contains(&need.place))
            })
        };
        let ready = waiting.iter().copied().filter(|&place| can_join(place, &[]));
        let Some(leader) = ready.min_by_key(|&place| analysis.sizes[index_of(place)] == Size::Large) else {
            return groups;
        };
        let mut members = vec![leader];
        for &place in waiting.iter().filter(|&&place| place != leader) {
            if can_share(analysis, filling.operations[leader], filling.operations[place])
                && can_join(place, &members)
            {
                members.push(place);
            }
        }
        waiting.retain(|place| !members.contains(place));
        let (operations, split): (Vec<usize>, _) =
            (members.iter().copied().map(index_of).collect(), filling.operations[leader].1);
        let spread = members.iter().fold(Sides::NONE, |spread, &place| spread.union(spreads[place]));
        groups.push(Group {
            tiling: tiling(analysis, filling, &operations, split),
            operations,
            split,
            spread,
        });
    }
}

/// An operation of the same launch that must come before another.
struct Need {
    /// Its place among the launch's.
    place: usize,
    /// Whether the other needs no more of it than the entry at hand.
    can_share_pass: bool,
    is_input: bool,
}

fn needs(analysis: &Analysis, filling: &Filling) -> Vec<Vec<Need>> {
    let mut makers: Vec<Option<(usize, Output)>> = vec![None; analysis.graph.values.len()];
    let place_of = |index: usize| filling.operations.iter().position(|operation| operation.0 == index);
    let of_operation = |(place, &(index, _)): (usize, &(usize, Split))| {
        let input = |(id, access): (Id, Access)| {
            let (place, output) = makers[id]?;
            let can_share_pass = output == Output::Entries && access == Access::Entrywise;
            Some(Need { place, can_share_pass, is_input: true })
        };
        let users = analysis.earlier_users[index].iter().filter_map(|&user| place_of(user));
        let users = users.map(|place| Need { place, can_share_pass: true, is_input: false });
        let needs = filling.progress.inputs(analysis, index).filter_map(input).chain(users).collect();
        for (id, output) in analysis.graph.operations[index].results() {
            makers[id] = Some((place, output));
        }
        needs
    };
    filling.operations.iter().enumerate().map(of_operation).collect()
}

/// An operation runs in the workgroups that divide it, and in all that read its results.
fn spreads(filling: &Filling, needs: &[Vec<Need>]) -> Vec<Sides> {
    let mut spreads: Vec<Sides> = filling.operations.iter().map(|&(_, split)| Sides::of(split)).collect();
    for (place, needs) in needs.iter().enumerate().rev() {
        for need in needs.iter().filter(|need| need.is_input) {
            spreads[need.place] = spreads[need.place].union(spreads[place]);
        }
    }
    spreads
}

fn can_share(analysis: &Analysis, first: (usize, Split), second: (usize, Split)) -> bool {
    let kind = |(index, split): (usize, Split)| {
        let operation = &analysis.graph.operations[index];
        let is_pass = matches!(operation.work, Work::Sweep { .. } | Work::Project { .. });
        is_pass.then_some((operation.domain, split, analysis.sizes[index] == Size::Large))
    };
    kind(first).is_some() && kind(first) == kind(second)
}

/// All passes of a launch over its frame have the same tiling. So each entry of a buffer stays with one thread.
fn tiling(analysis: &Analysis, filling: &Filling, members: &[usize], split: Split) -> Tiling {
    let is_large = |index: &usize| analysis.sizes[*index] == Size::Large;
    let of_launch = || filling.operations.iter().map(|operation| operation.0).filter(is_large).collect();
    let indices: Vec<usize> = if is_large(&members[0]) { of_launch() } else { members.into() };
    let operations = || indices.iter().map(|&index| &analysis.graph.operations[index]);

    let is_entrywise = operations().all(|operation| {
        let reads_thin = operation.inputs().iter().any(|input| matches!(input.1, Access::Along(_)));
        !reads_thin && !operation.results().iter().any(|result| matches!(result.1, Output::Sums(_)))
    });
    // The highest rank's sums should run along the inner loop, where they stay in registers.
    let projections = operations().filter_map(|operation| match operation.work {
        Work::Project { basis, side, .. } => Some((analysis.graph.values[basis].shape[0], side)),
        _ => None,
    });
    let summed = projections.min_by_key(|&(rank, _)| std::cmp::Reverse(rank)).map(|(_, side)| side);
    let [rows, columns] = filling.grid.piece(analysis.graph.operations[members[0]].domain, split);
    match summed {
        _ if rows == 1 && is_entrywise => Tiling::Flat,
        _ if columns < TILE_LENGTH && rows > columns => Tiling::Tall,
        Some(Side::Rows) if rows >= TILE_LENGTH => Tiling::Tall,
        _ => Tiling::Wide,
    }
}
