//! Turning a graph's launches into kernels and their arguments.

use std::collections::HashMap;
use std::sync::Arc;

use super::ir::{
    Argument, Command, Kernel, Launch, Load, Memory, Pass, Place, Program, Staged, Step, Target, Tiling, View,
};
use super::passes::{Group, Task, source, tasks};
use super::rounds::is_partial;
use super::strips::{STRIP, Strips};
use crate::error::Fallback;
use crate::gpu::trace::graph::{Graph, Home, Id, Node, Read, Work};
use crate::gpu::trace::pack::LANES;
use crate::operands::{Output, Side};

/// Short loops are unrolled for speed in a pass over a large parameter. They are in any other pass with more
/// tiles for a workgroup than this, to stay under the limit on a thread's iterations.
const MOST_TILES_ROLLED: usize = 128;

/// Where a matrix of the arena is.
#[derive(Debug, Clone, Copy)]
struct Room {
    start: usize,
    /// A sum in parts has a row for each.
    rows: usize,
    /// The round in which each workgroup has a copy. Later ones read the first.
    private_in: Option<usize>,
}

/// The program that carries out `graph`.
pub fn lower(graph: &Graph) -> Result<Program, Fallback> {
    let tasks = tasks(graph)?;
    let is_run = |index: usize| {
        let has_it = |group: &Group| group.operations.contains(&index);
        tasks.iter().any(|task| matches!(task, Task::Launch { groups, .. } if groups.iter().any(has_it)))
    };
    let sources = (0..graph.values.len()).map(|id| source(graph, id, is_run)).collect();
    let mut arena = Arena { graph, sources, rooms: HashMap::new(), length: 0 };
    let command = |task: &Task| match task {
        Task::Matmul(index) => matmul(graph, &graph.operations[*index].work),
        Task::Launch { round, strips, groups } => {
            let mut writer = Writer::new(&mut arena, *round, *strips);
            let steps = groups.iter().map(|group| writer.step(group)).collect();
            Some(Command::Launch(writer.finish(steps)))
        }
    };
    let commands = tasks.iter().map(command).collect::<Option<_>>().ok_or(Fallback::Shapes)?;
    Ok(Program { commands, arena_length: arena.length })
}

/// The command for `work`, if that is a product of matrices in buffers.
fn matmul(graph: &Graph, work: &Work) -> Option<Command> {
    let Work::Matmul { factors: [left, right], result } = *work else { return None };
    let buffer = |id: Id| graph.values[id].home.buffer();
    let factors = [(buffer(left.0)?, left.1), (buffer(right.0)?, right.1)];
    Some(Command::Matmul { factors, result: buffer(result)? })
}

/// What the launches of a program share.
struct Arena<'a> {
    graph: &'a Graph,
    /// For each matrix, the one that holds its numbers.
    sources: Vec<Id>,
    rooms: HashMap<Id, Room>,
    length: usize,
}

/// Describes one launch.
struct Writer<'a, 'b> {
    arena: &'b mut Arena<'a>,
    graph: &'a Graph,
    round: usize,
    strips: usize,
    bindings: Vec<(Memory, bool)>,
    arguments: Vec<usize>,
    numbers: Vec<usize>,
    places: HashMap<(Id, View), Place>,
    staging_length: usize,
}

/// A pass that is being described.
struct Draft {
    pass: Pass,
    /// The node that holds each matrix's entry, and the index of each staged matrix.
    entries: HashMap<Id, usize>,
    staged: HashMap<(Id, Side), usize>,
    staging_length: usize,
}

impl<'a, 'b> Writer<'a, 'b> {
    fn new(arena: &'b mut Arena<'a>, round: usize, strips: Option<Strips>) -> Self {
        let graph = arena.graph;
        let (strips, width) = strips.map_or((1, 0), |strips| (strips.count, strips.width));
        let (bindings, numbers, places) = Default::default();
        let arguments = vec![graph.matrices, width];
        Self { arena, graph, round, strips, bindings, arguments, numbers, places, staging_length: 0 }
    }

    fn finish(self, steps: Vec<Step>) -> Launch {
        let kernel = Kernel { steps, matrices: 0, strip_width: 1, staging_length: self.staging_length };
        let Self { strips, bindings, arguments, numbers, .. } = self;
        Launch { kernel: Arc::new(kernel), strips, bindings, arguments, numbers }
    }

    fn step(&mut self, group: &Group) -> Step {
        let leader = &self.graph.operations[group.operations[0]];
        match leader.work {
            Work::Cholesky { gram, inverse, lengths } => {
                let [rank, _] = leader.domain;
                self.staging_length = self.staging_length.max(rank * rank.div_ceil(LANES));
                let gram = self.read(gram);
                Step::Cholesky {
                    gram,
                    inverse: self.write(inverse, None),
                    lengths: self.write(lengths, None),
                }
            }
            Work::Gather { parts, result, spans_stack } => {
                let rows = self.arena.rooms[&parts].rows * if spans_stack { self.graph.matrices } else { 1 };
                let mut pass = self.draft(Tiling::Tall, [rows, leader.domain[1]], group.split).pass;
                let parts = self.place(parts, if spans_stack { View::Stack } else { View::Shared }, false);
                pass.nodes.push(Node::Load(Load::Entry(Target::Small(parts))));
                pass.sums.push((0, Output::Sums(Side::Columns), self.write(result, group.split)));
                Step::Pass(pass)
            }
            _ => {
                let mut draft = self.draft(self.tiling(group), leader.domain, group.split);
                for &index in &group.operations {
                    self.add(&mut draft, &self.graph.operations[index].work, group);
                }
                self.staging_length = self.staging_length.max(draft.staging_length);
                Step::Pass(draft.pass)
            }
        }
    }

    fn tiling(&self, group: &Group) -> Tiling {
        let operations = || group.operations.iter().map(|&index| &self.graph.operations[index]);
        let projected = operations().find_map(|operation| match operation.work {
            Work::Project { side, .. } => Some(side),
            _ => None,
        });
        let is_entrywise = operations().all(|operation| match &operation.work {
            Work::Sweep { nodes, sums, .. } => {
                let stages =
                    |node: &Node<Read>| matches!(node, Node::Load(Read::Each(..) | Read::Product(..)));
                !nodes.iter().any(stages) && sums.iter().all(|sum| sum.1 == Output::Total)
            }
            _ => false,
        });
        let [rows, columns] = self.graph.operations[group.operations[0]].domain;
        match group.split.or(projected.map(Side::other)) {
            Some(Side::Rows) => Tiling::Wide,
            Some(Side::Columns) => Tiling::Tall,
            None if rows == 1 && is_entrywise => Tiling::Flat,
            None if columns <= STRIP && rows > STRIP => Tiling::Tall,
            None => Tiling::Wide,
        }
    }

    fn draft(&mut self, tiling: Tiling, domain: [usize; 2], split: Option<Side>) -> Draft {
        let [tile_rows, tile_columns] = tiling.shape();
        let tiles = domain[0].div_ceil(tile_rows) * domain[1].div_ceil(tile_columns);
        let pass = Pass {
            tiling,
            domain: domain.map(|length| self.argument(length)),
            is_split: split.is_some(),
            unrolls: tiles / if split.is_some() { self.strips } else { 1 } > MOST_TILES_ROLLED
                || (split.is_some() && domain == self.graph.shape),
            staged: Vec::new(),
            nodes: Vec::new(),
            stores: Vec::new(),
            sums: Vec::new(),
            projections: Vec::new(),
        };
        Draft { pass, entries: HashMap::new(), staged: HashMap::new(), staging_length: 0 }
    }

    /// Adds the `work` of one of the `group`'s sweeps or projections to its pass.
    fn add(&mut self, draft: &mut Draft, work: &Work, group: &Group) {
        if let Work::Project { matrix, basis, side, result } = *work {
            let (node, basis) = (self.entry(draft, matrix), self.stage(draft, basis, side));
            draft.pass.projections.push((node, basis, self.write(result, group.split)));
        }
        let Work::Sweep { nodes, results, sums } = work else { return };
        let mut own = Vec::new();
        for &node in nodes {
            own.push(self.node(draft, node, &own));
        }
        for &(node, id) in results {
            draft.entries.insert(id, own[node]);
            if self.outlives(id, group) {
                let target = match self.graph.values[id].home {
                    Home::Buffer(buffer) => Target::Buffer(self.bind(Memory::Buffer(buffer), true)),
                    _ => Target::Small(self.write(id, group.split)),
                };
                draft.pass.stores.push((own[node], target));
            }
        }
        for &(node, sum, id) in sums {
            let is_partial = is_partial(sum, group.split);
            let place = if is_partial { self.write_part(id) } else { self.write(id, group.split) };
            draft.pass.sums.push((own[node], sum, place));
        }
    }

    /// Adds a formula's `node` to a pass, and returns its index there. `own` has those of the earlier ones.
    fn node(&mut self, draft: &mut Draft, node: Node<Read>, own: &[usize]) -> usize {
        let node = match node {
            Node::Load(Read::Entry(id)) => return self.entry(draft, id),
            Node::Load(Read::Single(id)) => Node::Load(Load::Single(self.read(id))),
            Node::Load(Read::Each(side, id)) => Node::Load(Load::Each(self.stage(draft, id, side))),
            Node::Load(Read::Product(left, right)) => {
                let left = self.stage(draft, left, Side::Rows);
                Node::Load(Load::Product(left, self.stage(draft, right, Side::Columns)))
            }
            Node::Number(index) => Node::Number(self.number(index)),
            Node::Sqrt(operand) => Node::Sqrt(own[operand]),
            Node::Abs(operand) => Node::Abs(own[operand]),
            Node::Pair(operator, first, second) => Node::Pair(operator, own[first], own[second]),
        };
        let nodes = &mut draft.pass.nodes;
        nodes.iter().position(|known| *known == node).unwrap_or_else(|| {
            nodes.push(node);
            nodes.len() - 1
        })
    }

    /// The node that holds the entry of matrix `id`.
    fn entry(&mut self, draft: &mut Draft, id: Id) -> usize {
        *draft.entries.entry(id).or_insert_with(|| {
            let target = match self.graph.values[id].home {
                Home::Buffer(buffer) => Target::Buffer(self.bind(Memory::Buffer(buffer), false)),
                _ => Target::Small(self.read(id)),
            };
            draft.pass.nodes.push(Node::Load(Load::Entry(target)));
            draft.pass.nodes.len() - 1
        })
    }

    fn stage(&mut self, draft: &mut Draft, id: Id, side: Side) -> usize {
        *draft.staged.entry((id, side)).or_insert_with(|| {
            let (rank, start) = (self.graph.values[id].shape[0], draft.staging_length);
            draft.staging_length += rank * draft.pass.tiling.shape()[side.axis()] / LANES;
            draft.pass.staged.push(Staged { place: self.read(id), side, rank, start });
            draft.pass.staged.len() - 1
        })
    }

    /// Whether anything needs matrix `id` after the pass that makes it.
    fn outlives(&self, id: Id, group: &Group) -> bool {
        let mut others =
            self.graph.operations.iter().enumerate().filter(|it| !group.operations.contains(&it.0));
        matches!(self.graph.values[id].home, Home::NewPack(_))
            || self.graph.kept.contains(&id)
            || others.any(|(_, operation)| operation.inputs().iter().any(|input| input.0 == id))
    }

    fn read(&mut self, id: Id) -> Place {
        let id = self.arena.sources[id];
        let is_private = self.arena.rooms.get(&id).is_some_and(|room| room.private_in == Some(self.round));
        self.place(id, if is_private { View::Private } else { View::Shared }, false)
    }

    /// The place for a matrix whose side `split` is shared out, or that each workgroup makes whole.
    fn write(&mut self, id: Id, split: Option<Side>) -> Place {
        let is_repeated = split.is_none() && self.strips > 1;
        if self.graph.values[id].home != Home::Arena {
            return self.place(id, if is_repeated { View::FirstWrites } else { View::Shared }, true);
        }
        self.make_room(id, self.graph.values[id].shape[0], is_repeated);
        self.place(id, if is_repeated { View::Private } else { View::Shared }, true)
    }

    fn write_part(&mut self, id: Id) -> Place {
        self.make_room(id, self.strips, false);
        self.place(id, View::Part, true)
    }

    fn make_room(&mut self, id: Id, rows: usize, is_private: bool) {
        let room = Room { start: self.arena.length, rows, private_in: is_private.then_some(self.round) };
        let stacks = if is_private { self.strips } else { 1 };
        self.arena.length +=
            stacks * self.graph.matrices * rows * self.graph.values[id].shape[1].div_ceil(LANES);
        self.arena.rooms.insert(id, room);
    }

    fn place(&mut self, id: Id, view: View, writes: bool) -> Place {
        let [rows, columns] = self.graph.values[id].shape;
        let (memory, start, rows) = match self.graph.values[id].home {
            Home::OldPack(start) => (Memory::OldPack, start / LANES, rows),
            Home::NewPack(start) => (Memory::NewPack, start / LANES, rows),
            // The tracer has copied each thin matrix out of its buffer.
            _ => (Memory::Arena, self.arena.rooms[&id].start, self.arena.rooms[&id].rows),
        };
        let binding = self.bind(memory, writes);
        if let Some(&place) = self.places.get(&(id, view)) {
            return place;
        }
        let [start, rows, pitch] = [start, rows, columns.div_ceil(LANES)].map(|size| self.argument(size));
        *self.places.entry((id, view)).or_insert(Place { binding, start, rows, pitch, view })
    }

    fn bind(&mut self, memory: Memory, writes: bool) -> usize {
        let index = self.bindings.iter().position(|binding| binding.0 == memory).unwrap_or_else(|| {
            self.bindings.push((memory, false));
            self.bindings.len() - 1
        });
        self.bindings[index].1 |= writes;
        index
    }

    fn argument(&mut self, size: usize) -> Argument {
        self.arguments.push(size);
        self.arguments.len() - 1
    }

    fn number(&mut self, index: usize) -> usize {
        self.numbers.push(index);
        self.numbers.len() - 1
    }
}
