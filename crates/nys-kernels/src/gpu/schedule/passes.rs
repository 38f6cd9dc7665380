//! Joining the operations of one launch that go over the same entries, so that they share their loads.

use super::rounds::{Round, earlier_users, schedule};
use super::strips::Strips;
use crate::error::Fallback;
use crate::gpu::trace::graph::{Access, Graph, Id, Operation, Work};
use crate::operands::Side;

/// A driver's time to compile a kernel grows faster than its length. So a round with more passes than this has a
/// launch for each.
const MOST_PASSES: usize = 48;

/// What a device is given to do, with operations by their indices.
#[derive(Debug)]
pub enum Task {
    Matmul(usize),
    Launch { round: usize, strips: Option<Strips>, groups: Vec<Group> },
}

/// Operations that one loop over their domain carries out.
#[derive(Debug, Clone)]
pub struct Group {
    pub operations: Vec<usize>,
    pub split: Option<Side>,
}

/// The tasks that carry out `graph`, in their order.
pub fn tasks(graph: &Graph) -> Result<Vec<Task>, Fallback> {
    let rounds = schedule(graph).ok_or(Fallback::Limit("the work of one workgroup"))?;
    let earlier_users = earlier_users(graph);
    let mut tasks = Vec::new();
    for (number, round) in rounds.iter().enumerate() {
        tasks.extend(round.products.iter().copied().map(Task::Matmul));
        let groups = group(graph, &earlier_users, round);
        let launches = groups.chunks(if groups.len() > MOST_PASSES { 1 } else { MOST_PASSES });
        tasks.extend(launches.map(|groups| Task::Launch {
            round: number,
            strips: round.strips,
            groups: groups.into(),
        }));
    }
    Ok(tasks)
}

/// The round's operations as passes, in their order.
///
/// A pass over the parameter's entries waits until no smaller one is ready, so that the most can join it.
fn group(graph: &Graph, earlier_users: &[Vec<usize>], round: &Round) -> Vec<Group> {
    let mut waiting = round.operations.clone();
    let mut groups = Vec::new();
    loop {
        let is_ready = |&&(index, _): &&(usize, _)| {
            let others: Vec<usize> = waiting.iter().map(|other| other.0).collect();
            !must_wait(graph, earlier_users, index, &others, &[])
        };
        let ready = waiting.iter().filter(is_ready);
        let first = ready.min_by_key(|(index, _)| graph.operations[*index].domain == graph.shape);
        let Some(&(leader, split)) = first else { return groups };

        let mut others: Vec<usize> = waiting.iter().map(|other| other.0).filter(|&it| it != leader).collect();
        let mut members = vec![leader];
        for &(index, own_split) in waiting.iter().filter(|other| other.0 != leader) {
            let suits = |&member: &usize| can_share(&graph.operations[member], &graph.operations[index]);
            if own_split == split
                && members.iter().all(suits)
                && !must_wait(graph, earlier_users, index, &others, &members)
            {
                others.retain(|&other| other != index);
                members.push(index);
            }
        }
        waiting.retain(|other| others.contains(&other.0));
        groups.push(Group { operations: members, split });
    }
}

fn can_share(first: &Operation, second: &Operation) -> bool {
    let works_suit = match (&first.work, &second.work) {
        (Work::Project { side, .. }, Work::Project { side: other, .. }) => side == other,
        (Work::Sweep { .. } | Work::Project { .. }, Work::Sweep { .. } | Work::Project { .. }) => true,
        _ => false,
    };
    works_suit && first.domain == second.domain
}

/// Whether operation `index` needs one that is still `waiting`, or more than the entry at hand from one of the
/// pass's `members`.
fn must_wait(
    graph: &Graph,
    earlier_users: &[Vec<usize>],
    index: usize,
    waiting: &[usize],
    members: &[usize],
) -> bool {
    let needs = |(id, access): (Id, Access)| {
        let id = source(graph, id, |gather| waiting.contains(&gather) || members.contains(&gather));
        let makes_it = |other: &usize| graph.operations[*other].outputs().contains(&id);
        let hands_it_on = |member: &usize| match &graph.operations[*member].work {
            Work::Sweep { results, .. } => access == Access::Entrywise && results.iter().any(|it| it.1 == id),
            _ => false,
        };
        waiting.iter().any(makes_it) || members.iter().any(|member| makes_it(member) && !hands_it_on(member))
    };
    graph.operations[index].inputs().into_iter().any(needs)
        || earlier_users[index].iter().any(|user| waiting.contains(user))
}

/// The matrix that holds the numbers of `id`. That is a sum's one part, if the operation that would gather it
/// is not run.
pub fn source(graph: &Graph, id: Id, is_run: impl Fn(usize) -> bool) -> Id {
    let one_part = |(index, operation): (usize, &Operation)| match operation.work {
        Work::Gather { parts, result, .. } if result == id && !is_run(index) => Some(parts),
        _ => None,
    };
    graph.operations.iter().enumerate().find_map(one_part).unwrap_or(id)
}
