//! Turning a graph's launches into kernels and their arguments.

use std::collections::HashMap;

use super::analysis::{Analysis, Size};
use super::fill::piece_read;
use super::grid::{Sides, Split, THREADS};
use super::ir::{
    Action, Argument, Command, Hashed, Kernel, Launch, Load, Memory, Pass, Piece, Place, Program, Staged,
    Step, Target, View,
};
use super::passes::Group;
use super::rounds::{Round, schedule};
use crate::error::Fallback;
use crate::gpu::trace::graph::{Access, Graph, Home, Id, Node, Read, Work};
use crate::gpu::trace::pack::LANES;
use crate::operands::Side;

/// The threads that add up one entry's parts. One of them then adds up theirs, so more would gain nothing.
const MOST_HELPERS: usize = 32;

/// The program that carries out `graph`, for workgroups that have `shared_bytes` of shared memory.
pub fn lower(graph: &Graph, shared_bytes: usize) -> Result<Program, Fallback> {
    let analysis = Analysis::new(graph);
    let (mut arena, mut commands) = (Arena::default(), Vec::new());
    for round in schedule(&analysis, shared_bytes)? {
        for &index in &round.filling.products {
            commands.push(matmul(graph, &graph.operations[index].work).ok_or(Fallback::Shapes)?);
        }
        if !round.groups.is_empty() {
            commands.push(Command::Launch(Writer::new(&analysis, &round, &mut arena).launch()));
        }
    }
    Ok(Program { commands, arena_length: arena.length })
}

/// The command for `work`, if that is a product of matrices in buffers.
fn matmul(graph: &Graph, work: &Work) -> Option<Command> {
    let Work::Matmul { factors: [left, right], result } = *work else { return None };
    let factors = [(buffer_memory(graph, left.0)?, left.1), (buffer_memory(graph, right.0)?, right.1)];
    Some(Command::Matmul { factors, result: graph.values[result].home.buffer()? })
}

/// Where matrix `id` is, if that is a buffer.
fn buffer_memory(graph: &Graph, id: Id) -> Option<Memory> {
    let index = graph.values[id].home.buffer()?;
    Some(if graph.given.contains(&id) { Memory::Given(index) } else { Memory::Buffer(index) })
}

/// The global memory for small matrices that pass from one launch to another.
#[derive(Default)]
struct Arena {
    starts: HashMap<Id, usize>,
    length: usize,
}

/// Describes one launch.
struct Writer<'a> {
    analysis: &'a Analysis<'a>,
    graph: &'a Graph,
    round: &'a Round,
    arena: &'a mut Arena,
    bindings: Vec<(Memory, bool)>,
    arguments: Vec<usize>,
    numbers: Vec<usize>,
    /// The arguments that hold each matrix's shape.
    shapes: HashMap<Id, [Argument; 2]>,
    /// The results of the current group that must be copied to global memory.
    to_publish: Vec<Id>,
}

/// A pass that is being described.
struct Draft {
    pass: Pass,
    /// The node that holds each matrix's entry, and the index of each staged matrix.
    entries: HashMap<Id, usize>,
    staged: HashMap<(Id, Side), usize>,
    staging_length: usize,
}

/// Describing the steps.
impl<'a> Writer<'a> {
    fn new(analysis: &'a Analysis, round: &'a Round, arena: &'a mut Arena) -> Self {
        let (bindings, arguments, numbers, shapes, to_publish) = Default::default();
        Self {
            analysis,
            graph: analysis.graph,
            round,
            arena,
            bindings,
            arguments,
            numbers,
            shapes,
            to_publish,
        }
    }

    fn launch(mut self) -> Launch {
        let grid = self.round.filling.grid;
        let counts @ [_, across] = [Side::Rows, Side::Columns].map(|side| grid.count(side));
        let mut kernel = Kernel {
            steps: Vec::new(),
            block: grid.block.map(|length| self.argument(length)),
            counts: counts.map(|count| self.argument(count)),
            later_row_length: self.argument(if grid.covers_frame { across } else { 1 }),
            // Rounded, so that matrices of like shapes share the kernel.
            shared_length: self.round.storage.shared_length.max(1).next_multiple_of(THREADS),
        };
        for (number, group) in self.round.groups.iter().enumerate() {
            kernel.steps.push(Step { spread: group.spread, action: self.action(group, number) });
            for id in std::mem::take(&mut self.to_publish) {
                let action = Action::Publish { from: self.read(id, [None; 2]), to: self.write_global(id) };
                kernel.steps.push(Step { spread: group.spread, action });
            }
        }
        let Self { bindings, arguments, numbers, .. } = self;
        Launch { kernel: Hashed::new(kernel), workgroups: grid.workgroups(), bindings, arguments, numbers }
    }

    /// What the launch's group of this `number` does.
    fn action(&mut self, group: &Group, number: usize) -> Action {
        let leader = &self.graph.operations[group.operations[0]];
        match leader.work {
            Work::Cholesky { gram, inverse, lengths } => Action::Cholesky {
                gram: self.read(gram, [None; 2]),
                inverse: self.write(inverse),
                lengths: self.write(lengths),
            },
            Work::Gather { parts, result, spans_stack } => {
                let own_count = self.round.filling.progress.parts[parts];
                let (count, spacing) =
                    if spans_stack { (own_count * self.graph.matrices, 0) } else { (own_count, own_count) };
                let [rows, columns] = self.round.filling.grid.piece(leader.domain, group.split);
                let helpers = (THREADS / (rows * columns.div_ceil(LANES))).clamp(1, MOST_HELPERS);
                Action::Gather {
                    first_part: self.read_global(parts, group.split, spacing),
                    count: self.argument(count),
                    helpers: self.argument(1 << helpers.ilog2()),
                    result: self.write(result),
                }
            }
            _ => {
                let mut draft = self.draft(group);
                for &index in &group.operations {
                    self.add(&mut draft, &self.graph.operations[index].work, number);
                }
                Action::Pass(draft.pass)
            }
        }
    }

    fn draft(&mut self, group: &Group) -> Draft {
        let leader = group.operations[0];
        let shape = self.graph.operations[leader].domain.map(|length| self.argument(length));
        let pass = Pass {
            tiling: group.tiling,
            domain: Piece { shape, split: group.split },
            is_tuned: self.analysis.sizes[leader] == Size::Large && Sides::of(group.split) != Sides::NONE,
            staged: Vec::new(),
            nodes: Vec::new(),
            stores: Vec::new(),
            sums: Vec::new(),
            projections: Vec::new(),
        };
        Draft { pass, entries: HashMap::new(), staged: HashMap::new(), staging_length: 0 }
    }

    /// Adds a sweep or a projection to the pass of the group of this `number`.
    fn add(&mut self, draft: &mut Draft, work: &Work, number: usize) {
        if let Work::Project { matrix, basis, side, result } = *work {
            let (node, basis) = (self.entry(draft, matrix), self.stage(draft, basis, side));
            draft.pass.projections.push((node, basis, self.write(result)));
        }
        let Work::Sweep { nodes, results, sums } = work else { return };
        let mut own = Vec::new();
        for &node in nodes {
            own.push(self.node(draft, node, &own));
        }
        for &(node, id) in results {
            draft.entries.insert(id, own[node]);
            let storage = &self.round.storage;
            if storage.is_needed_later[id] || storage.last_readers[id] > Some(number) {
                let target = match buffer_memory(self.graph, id) {
                    Some(memory) => Target::Buffer(self.bind(memory, true)),
                    None => Target::Small(self.write(id)),
                };
                draft.pass.stores.push((own[node], target));
            }
        }
        for &(node, sum, id) in sums {
            draft.pass.sums.push((own[node], sum, self.write(id)));
        }
    }

    /// Adds a formula's `node` to a pass, and returns its index there. `own` has those of the earlier ones.
    fn node(&mut self, draft: &mut Draft, node: Node<Read>, own: &[usize]) -> usize {
        let node = match node {
            Node::Load(Read::Entry(id)) => return self.entry(draft, id),
            Node::Load(Read::Single(id)) => Node::Load(Load::Single(self.read(id, [None; 2]))),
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
        *draft.entries.entry(self.source(id)).or_insert_with(|| {
            let target = match buffer_memory(self.graph, id) {
                Some(memory) => Target::Buffer(self.bind(memory, false)),
                None => Target::Small(self.read(id, draft.pass.domain.split)),
            };
            draft.pass.nodes.push(Node::Load(Load::Entry(target)));
            draft.pass.nodes.len() - 1
        })
    }

    fn stage(&mut self, draft: &mut Draft, id: Id, side: Side) -> usize {
        *draft.staged.entry((self.source(id), side)).or_insert_with(|| {
            let (rank, start) = (self.graph.values[id].shape[0], draft.staging_length);
            draft.staging_length += rank * draft.pass.tiling.vectors_along(side);
            let place = self.read(id, piece_read(Access::Along(side), draft.pass.domain.split));
            draft.pass.staged.push(Staged { place, side, rank, start });
            draft.pass.staged.len() - 1
        })
    }
}

/// Giving small matrices their places.
impl Writer<'_> {
    fn source(&self, id: Id) -> Id {
        self.round.filling.progress.sources[id]
    }

    /// The place of a matrix for an operation that reads the piece `split` of it.
    fn read(&mut self, id: Id, split: Split) -> Place {
        let id = self.source(id);
        self.shared(id).unwrap_or_else(|| self.read_global(id, split, 1))
    }

    fn read_global(&mut self, id: Id, split: Split, spacing: usize) -> Place {
        let (memory, start) = self.global(id);
        let view = View::Read { binding: self.bind(memory, false), spacing: self.argument(spacing) };
        self.place(id, start, split, view)
    }

    fn write(&mut self, id: Id) -> Place {
        let Some(place) = self.shared(id) else { return self.write_global(id) };
        self.to_publish.extend(self.round.storage.is_needed_later[id].then_some(id));
        place
    }

    fn write_global(&mut self, id: Id) -> Place {
        let share = self.round.filling.shares[id].expect("a launch has a share of all that it writes");
        let (memory, start) = self.global(id);
        let view = View::Write { binding: self.bind(memory, true), parts: share.parts };
        self.place(id, start, share.split, view)
    }

    fn shared(&mut self, id: Id) -> Option<Place> {
        let (start, share) = (*self.round.storage.shared.get(&id)?, self.round.filling.shares[id]?);
        Some(self.place(id, start, share.split, View::Shared))
    }

    /// The global memory of a small matrix, and its first vector there.
    fn global(&mut self, id: Id) -> (Memory, usize) {
        let [rows, columns] = self.graph.values[id].shape;
        match self.graph.values[id].home {
            Home::OldPack(start) => (Memory::OldPack, start / LANES),
            Home::NewPack(start) => (Memory::NewPack, start / LANES),
            // The tracer has copied each thin matrix out of its buffer.
            _ => {
                let Arena { starts, length } = &mut *self.arena;
                let copies = self.graph.matrices * self.round.filling.progress.parts[id];
                let end = *length + copies * rows * columns.div_ceil(LANES);
                (Memory::Arena, *starts.entry(id).or_insert_with(|| std::mem::replace(length, end)))
            }
        }
    }

    fn place(&mut self, id: Id, start: usize, split: Split, view: View) -> Place {
        let known = self.shapes.get(&id).copied();
        let shape = known.unwrap_or_else(|| self.graph.values[id].shape.map(|length| self.argument(length)));
        self.shapes.insert(id, shape);
        Place { start: self.argument(start), piece: Piece { shape, split }, view }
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
