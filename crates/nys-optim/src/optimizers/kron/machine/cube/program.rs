//! Turning a graph's launches into kernels and their arguments.

use std::collections::HashMap;
use std::sync::Arc;

use super::formula::Node;
use super::graph::{Graph, Home, Id, Read, Work};
use super::kernel::{Kernel, Load, Pass, Place, STRIP, Staged, Step, THREADS, Target, Tiling, View, Word};
use super::passes::{Group, group, source};
use super::schedule::{Round, earlier_readers, is_partial, schedule};
use crate::optimizers::kron::machine::{Side, Sum};
use crate::optimizers::kron::pack::LANES;

/// Short loops are unrolled for speed in a pass over a large parameter. They are in any other pass with more
/// tiles for a workgroup than this, to stay under the limit on turns.
const MOST_TILES_ROLLED: usize = 128;
/// A driver's time to compile a kernel grows faster than its length. So a round with more steps than this has a
/// launch for each. Only the step that first makes a small matrix's stages has so many.
const MOST_STEPS: usize = 48;

#[derive(Debug)]
pub(super) struct Program {
    pub launches: Vec<Launch>,
    /// The vectors of the board.
    pub board_length: usize,
}

#[derive(Debug)]
pub(super) struct Launch {
    pub kernel: Arc<Kernel>,
    pub strips: usize,
    /// What the kernel binds, and whether it writes each.
    pub bindings: Vec<(Memory, bool)>,
    pub words: Vec<usize>,
    /// Which of the step's numbers are the kernel's.
    pub numbers: Vec<usize>,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Memory {
    Buffer(usize),
    OldPack,
    NewPack,
    Board,
}

/// Where a matrix of the board is.
#[derive(Debug, Clone, Copy)]
struct Room {
    start: usize,
    /// A sum in parts has a row for each.
    rows: usize,
    /// The round in which each workgroup has a copy. Later ones read the first.
    private_in: Option<usize>,
}

impl Program {
    pub fn new(graph: &Graph) -> Option<Self> {
        let (rounds, readers) = (schedule(graph)?, earlier_readers(graph));
        let is_run = |index| rounds.iter().any(|round| round.operations.iter().any(|it| it.0 == index));
        let sources = (0..graph.values.len()).map(|id| source(graph, id, is_run)).collect();
        let mut board = Board { graph, sources, rooms: HashMap::new(), length: 0 };
        let mut launches = Vec::new();
        for (number, round) in rounds.iter().enumerate() {
            let groups = group(graph, &readers, round);
            for groups in groups.chunks(if groups.len() > MOST_STEPS { 1 } else { MOST_STEPS }) {
                let mut writer = Writer::new(&mut board, number, round);
                let steps = groups.iter().map(|group| writer.step(group)).collect();
                launches.push(writer.finish(steps));
            }
        }
        Some(Self { launches, board_length: board.length })
    }
}

/// What the launches of a program share.
struct Board<'a> {
    graph: &'a Graph,
    /// For each matrix, the one that holds its numbers.
    sources: Vec<Id>,
    rooms: HashMap<Id, Room>,
    length: usize,
}

/// Describes one launch.
struct Writer<'a, 'b> {
    board: &'b mut Board<'a>,
    graph: &'a Graph,
    number: usize,
    strips: usize,
    bindings: Vec<(Memory, bool)>,
    words: Vec<usize>,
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
    fn new(board: &'b mut Board<'a>, number: usize, round: &Round) -> Self {
        let graph = board.graph;
        let (strips, width) = round.strips.map_or((1, 0), |strips| (strips.count, strips.width));
        let (bindings, numbers, places) = Default::default();
        let words = vec![graph.matrices, width];
        Self { board, graph, number, strips, bindings, words, numbers, places, staging_length: 0 }
    }

    fn finish(self, steps: Vec<Step>) -> Launch {
        let kernel = Kernel { steps, matrices: 0, strip_width: 1, staging_length: self.staging_length };
        let Self { strips, bindings, words, numbers, .. } = self;
        Launch { kernel: Arc::new(kernel), strips, bindings, words, numbers }
    }

    fn step(&mut self, group: &Group) -> Step {
        let leader = &self.graph.operations[group.operations[0]];
        match leader.work {
            Work::Orthonormalise { thin, result, lengths, least } => Step::Orthonormalise {
                thin: self.read(thin),
                result: self.write(result, None),
                lengths: self.write(lengths, None),
                least: self.number(least),
            },
            Work::Gather { parts, result, spans_stack } => {
                let rows = self.board.rooms[&parts].rows * if spans_stack { self.graph.matrices } else { 1 };
                let mut pass = self.draft(Tiling::Tall, [rows, leader.domain[1]], group.split).pass;
                let parts = self.place(parts, if spans_stack { View::Stack } else { View::Shared }, false);
                pass.nodes.push(Node::Load(Load::Entry(Target::Small(parts))));
                pass.sums.push((0, Sum::Each(Side::Columns), self.write(result, group.split)));
                Step::Pass(pass)
            }
            _ => {
                let mut draft = self.draft(self.tiling(group), leader.domain, group.split);
                group.operations.iter().for_each(|&index| self.add(&mut draft, index, group));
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
                !nodes.iter().any(stages) && sums.iter().all(|sum| sum.1 == Sum::All)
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
            domain: domain.map(|length| self.word(length)),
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

    /// Adds the sweep or the projection of this `index` to a pass.
    fn add(&mut self, draft: &mut Draft, index: usize, group: &Group) {
        let graph = self.graph;
        match graph.operations[index].work {
            Work::Sweep { ref nodes, ref results, ref sums } => {
                let mut own = Vec::new();
                for &node in nodes {
                    own.push(self.node(draft, node, &own));
                }
                for &(node, id) in results {
                    draft.entries.insert(id, own[node]);
                    if self.outlives(id, group) {
                        let target = match graph.values[id].home {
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
            Work::Project { matrix, basis, side, result } => {
                let (node, basis) = (self.entry(draft, matrix), self.stage(draft, basis, side));
                draft.pass.projections.push((node, basis, self.write(result, group.split)));
            }
            Work::Gather { .. } | Work::Orthonormalise { .. } => unreachable!("each has a step of its own"),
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
        let id = self.board.sources[id];
        let is_private = self.board.rooms.get(&id).is_some_and(|room| room.private_in == Some(self.number));
        self.place(id, if is_private { View::Private } else { View::Shared }, false)
    }

    /// The place for a matrix whose side `split` is shared out, or that each workgroup makes whole.
    fn write(&mut self, id: Id, split: Option<Side>) -> Place {
        let is_repeated = split.is_none() && self.strips > 1;
        if self.graph.values[id].home != Home::Board {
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
        let room = Room { start: self.board.length, rows, private_in: is_private.then_some(self.number) };
        let stacks = if is_private { self.strips } else { 1 };
        self.board.length +=
            stacks * self.graph.matrices * rows * self.graph.values[id].shape[1].div_ceil(LANES);
        self.board.rooms.insert(id, room);
    }

    fn place(&mut self, id: Id, view: View, writes: bool) -> Place {
        let [rows, columns] = self.graph.values[id].shape;
        let (memory, start, rows) = match self.graph.values[id].home {
            Home::OldPack(start) => (Memory::OldPack, start / LANES, rows),
            Home::NewPack(start) => (Memory::NewPack, start / LANES, rows),
            Home::Board => (Memory::Board, self.board.rooms[&id].start, self.board.rooms[&id].rows),
            Home::Buffer(_) => unreachable!("the rule takes no whole matrix as a thin one"),
        };
        let binding = self.bind(memory, writes);
        if let Some(&place) = self.places.get(&(id, view)) {
            return place;
        }
        let [start, rows, pitch] = [start, rows, columns.div_ceil(LANES)].map(|size| self.word(size));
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

    fn word(&mut self, size: usize) -> Word {
        self.words.push(size);
        self.words.len() - 1
    }

    fn number(&mut self, index: usize) -> usize {
        self.numbers.push(index);
        self.numbers.len() - 1
    }
}

impl Launch {
    /// The bytes of shared memory that a workgroup needs: a vector for each thread, and the staged matrices.
    pub fn shared_bytes(&self) -> usize {
        (THREADS + self.kernel.staging_length) * LANES * size_of::<f32>()
    }
}
