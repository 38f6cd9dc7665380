//! Writing a pass: an outer loop over strips of tiles, and an inner one along each.
//!
//! What is summed along the inner loop stays in each thread's registers until that loop ends. A sum for each place
//! on the inner side is added to its matrix at every tile.

use burn_cubecl::cubecl::prelude::*;

use super::context::Context;
use super::lanes::{Bits, Four};
use super::tile::{PositionExpand, masked, position, tile_count, tile_start};
use super::workgroup::SpanExpand;
use super::{arithmetic, sums, thin};
use crate::gpu::schedule::ir::{Load, Pass, Place, Staged, Target};
use crate::gpu::trace::graph::Node;
use crate::operands::{Output, Side};

type Index = NativeExpand<u32>;
type Entries = NativeExpand<Four>;

/// A sum that a thread keeps over several tiles.
struct Running(RuntimeCellExpand<Four>);

impl Running {
    fn new(scope: &Scope) -> Self {
        Self(RuntimeCell::__expand_new(scope, arithmetic::number::expand(scope, 0f32.into())))
    }

    fn add(&self, scope: &Scope, term: Entries) {
        self.0.__expand_store_method(scope, self.read(scope).__expand_add_method(scope, term));
    }

    fn read(&self, scope: &Scope) -> Entries {
        self.0.__expand_read_method(scope)
    }
}

/// What a pass has outside its loops.
struct Loops<'a> {
    context: &'a Context<'a>,
    pass: &'a Pass,
    /// The workgroup's rows and columns.
    spans: [SpanExpand; 2],
    /// The value of each node that is the same for all entries.
    constants: Vec<Option<Entries>>,
    /// A running sum for each of the pass's sums of all entries.
    totals: Vec<Option<Running>>,
}

/// What one turn of the outer loop has.
struct Strip {
    /// Its first row or column.
    start: Index,
    is_later: NativeExpand<bool>,
    /// A running sum for each of the pass's sums along the inner loop, and for each batch of such a projection.
    sums: Vec<Option<Running>>,
    projections: Vec<Vec<Running>>,
}

/// What a thread loads for one tile: its entries of each buffer, and its vectors of the inner side's thin matrices.
struct Loaded {
    bits: Vec<NativeExpand<Bits>>,
    thin: Vec<Entries>,
}

/// The same for the next tile, in variables that outlast a turn of the loop.
struct Ahead {
    bits: Vec<RuntimeCellExpand<Bits>>,
    thin: Vec<RuntimeCellExpand<Four>>,
}

impl Ahead {
    fn new(scope: &Scope, first: Loaded) -> Self {
        Self {
            bits: first.bits.into_iter().map(|bits| RuntimeCell::__expand_new(scope, bits)).collect(),
            thin: first.thin.into_iter().map(|vector| RuntimeCell::__expand_new(scope, vector)).collect(),
        }
    }

    /// What it held until `next` took its place.
    fn replace(&self, scope: &Scope, next: Loaded) -> Loaded {
        let bits = self.bits.iter().map(|cell| cell.__expand_read_method(scope)).collect();
        let thin = self.thin.iter().map(|cell| cell.__expand_read_method(scope)).collect();
        self.bits.iter().zip(next.bits).for_each(|(cell, bits)| cell.__expand_store_method(scope, bits));
        self.thin.iter().zip(next.thin).for_each(|(cell, vector)| cell.__expand_store_method(scope, vector));
        Loaded { bits, thin }
    }
}

impl Context<'_> {
    pub fn write_pass(&self, scope: &Scope, pass: &Pass) {
        let constant = |node: &Node<Load>| match node {
            Node::Number(index) => Some(arithmetic::number::expand(scope, self.numbers[*index])),
            Node::Load(Load::Single(place)) => {
                Some(self.small(scope, place).__expand_single_method(scope, &self.tally))
            }
            _ => None,
        };
        let constants = pass.nodes.iter().map(constant).collect();
        let totals =
            pass.sums.iter().map(|sum| (sum.1 == Output::Total).then(|| Running::new(scope))).collect();
        let loops = Loops { context: self, pass, spans: self.spans(scope, pass.domain), constants, totals };
        for_expand(scope, loops.tiles(scope, pass.tiling.outer()), false, |scope, number| {
            loops.write_strip(scope, number)
        });

        for (total, (_, _, place)) in loops.totals.iter().zip(&pass.sums) {
            if let Some(total) = total {
                let (cells, result) = (&mut self.cells.into(), &mut self.small(scope, place));
                sums::write_total::expand(scope, cells, total.read(scope), result, &self.tally);
            }
        }
    }
}

/// The loops.
impl Loops<'_> {
    fn inner(&self) -> Side {
        self.pass.tiling.outer().other()
    }

    /// The numbers of the tiles along one `side`.
    fn tiles(&self, scope: &Scope, side: Side) -> RangeExpand<u32> {
        let size = self.pass.tiling.shape()[side.axis()] as u32;
        RangeExpand::new(0u32.into(), tile_count::expand(scope, &self.spans[side.axis()], size))
    }

    /// The first row or column of the tile of this `number` along one `side`.
    fn start(&self, scope: &Scope, side: Side, number: Index) -> Index {
        tile_start::expand(
            scope,
            &self.spans[side.axis()],
            number,
            self.pass.tiling.shape()[side.axis()] as u32,
        )
    }

    fn position(&self, scope: &Scope, strip: &Strip, inner_start: Index) -> PositionExpand {
        let starts = [strip.start, inner_start];
        let [row, column] = if self.inner() == Side::Columns { starts } else { [starts[1], starts[0]] };
        let [rows, columns] = self.pass.domain.shape.map(|argument| self.context.arguments[argument]);
        let [down, across] = &self.spans;
        position::expand(scope, row, column, down.end, across.end, rows, columns, self.pass.tiling)
    }

    /// The body of the outer loop.
    fn write_strip(&self, scope: &Scope, number: Index) {
        let (context, pass, side) = (self.context, self.pass, self.pass.tiling.outer());
        let along = |sum: &(usize, Output, Place)| (sum.1 == Output::Sums(side)).then(|| Running::new(scope));
        let batches = |&(_, basis, _): &(usize, usize, Place)| {
            let count = if pass.staged[basis].side == side { 0 } else { thin::batches(pass.staged[basis]) };
            (0..count).map(|_| Running::new(scope)).collect()
        };
        let strip = Strip {
            start: self.start(scope, side, number),
            is_later: number.__expand_gt_method(scope, &0u32.into()),
            sums: pass.sums.iter().map(along).collect(),
            projections: pass.projections.iter().map(batches).collect(),
        };
        self.stage(scope, side, self.load_thin(scope, side, strip.start));

        let ahead = pass.is_tuned.then(|| Ahead::new(scope, self.load(scope, &strip, 0u32.into())));
        for_expand(scope, self.tiles(scope, side.other()), false, |scope, number| {
            let loaded = match &ahead {
                // Past the last tile, nothing is loaded.
                Some(ahead) => ahead
                    .replace(scope, self.load(scope, &strip, number.__expand_add_method(scope, 1u32.into()))),
                None => self.load(scope, &strip, number),
            };
            self.write_tile(scope, &strip, self.start(scope, side.other(), number), loaded);
        });

        for (sum, (_, _, place)) in strip.sums.iter().zip(&pass.sums) {
            if let Some(sum) = sum {
                self.write_each(scope, sum.read(scope), place, side, strip.start, false.into());
            }
        }
        for (batches, (_, _, place)) in strip.projections.iter().zip(&pass.projections) {
            for (terms, batch) in batches.iter().zip(0..) {
                let (cells, result) = (&mut context.cells.into(), &mut context.small(scope, place));
                let (terms, tally) = (terms.read(scope), &context.tally);
                thin::write_projection::expand(
                    scope,
                    cells,
                    terms,
                    result,
                    strip.start,
                    tally,
                    side.other(),
                    batch,
                );
            }
        }
    }

    /// The body of the inner loop, for the tile that begins at `start`.
    fn write_tile(&self, scope: &Scope, strip: &Strip, start: Index, loaded: Loaded) {
        let (context, pass) = (self.context, self.pass);
        self.stage(scope, self.inner(), loaded.thin);
        let at = self.position(scope, strip, start);
        let values = self.evaluate(scope, &at, loaded.bits);
        let masked = |node: usize| masked::expand(scope, &at, values[node]);

        for (node, target) in &pass.stores {
            match target {
                Target::Buffer(binding) => context.store_buffer(scope, *binding, &at, values[*node]),
                Target::Small(place) => {
                    let mut small = context.small(scope, place);
                    small.__expand_store_method(scope, at.row, at.vector, masked(*node), &context.tally);
                }
            }
        }
        for (index, (node, _, place)) in pass.sums.iter().enumerate() {
            match self.totals[index].as_ref().or(strip.sums[index].as_ref()) {
                Some(sum) => sum.add(scope, masked(*node)),
                None => self.write_each(scope, masked(*node), place, self.inner(), start, strip.is_later),
            }
        }
        for (running, &(node, basis, place)) in strip.projections.iter().zip(&pass.projections) {
            sums::share::expand(scope, &mut context.cells.into(), masked(node));
            let (cells, shared, basis) = (&context.cells.into(), &context.shared.into(), pass.staged[basis]);
            for batch in 0..thin::batches(basis) {
                if let Some(sum) = running.get(batch as usize) {
                    sum.add(
                        scope,
                        thin::project_along::expand(scope, cells, shared, basis, batch, pass.is_tuned),
                    );
                } else {
                    let terms =
                        thin::project_across::expand(scope, cells, shared, basis, batch, pass.is_tuned);
                    let (result, tally) = (&mut context.small(scope, &place), &context.tally);
                    thin::write_across::expand(scope, terms, result, start, strip.is_later, tally, batch);
                }
            }
        }
    }

    fn write_each(
        &self,
        scope: &Scope,
        terms: Entries,
        place: &Place,
        side: Side,
        start: Index,
        adds: NativeExpand<bool>,
    ) {
        let (context, Pass { tiling, is_tuned, .. }) = (self.context, self.pass);
        let (cells, result) = (&mut context.cells.into(), &mut context.small(scope, place));
        sums::write_each::expand(
            scope,
            cells,
            terms,
            result,
            start,
            adds,
            &context.tally,
            side,
            *tiling,
            *is_tuned,
        );
    }
}

/// Loading, and calculating with what was loaded.
impl Loops<'_> {
    /// Loads the strip's tile of this `number`.
    fn load(&self, scope: &Scope, strip: &Strip, number: Index) -> Loaded {
        let start = self.start(scope, self.inner(), number);
        let at = self.position(scope, strip, start);
        let bits = self.pass.nodes.iter().filter_map(|node| match *node {
            Node::Load(Load::Entry(Target::Buffer(binding))) => {
                Some(self.context.load_bits(scope, binding, &at))
            }
            _ => None,
        });
        Loaded { bits: bits.collect(), thin: self.load_thin(scope, self.inner(), start) }
    }

    /// Each thin matrix along `side`, once for each turn that the threads need to stage it.
    fn staging_turns(&self, side: Side) -> impl Iterator<Item = (Staged, u32)> {
        let staged = self.pass.staged.iter().filter(move |staged| staged.side == side);
        staged.flat_map(|&staged| (0..thin::turns(staged, self.pass.tiling)).map(move |turn| (staged, turn)))
    }

    fn load_thin(&self, scope: &Scope, side: Side, start: Index) -> Vec<Entries> {
        let (context, tiling) = (self.context, self.pass.tiling);
        let load = |(staged, turn): (Staged, u32)| {
            thin::load::expand(
                scope,
                &context.small(scope, &staged.place),
                start,
                &context.tally,
                staged,
                tiling,
                turn,
            )
        };
        self.staging_turns(side).map(load).collect()
    }

    /// Puts what `load_thin` gave into shared memory.
    fn stage(&self, scope: &Scope, side: Side, vectors: Vec<Entries>) {
        if vectors.is_empty() {
            return;
        }
        sync_cube::expand(scope);
        for ((staged, turn), vector) in self.staging_turns(side).zip(vectors) {
            thin::stage::expand(
                scope,
                &mut self.context.shared.into(),
                vector,
                staged,
                self.pass.tiling,
                turn,
            );
        }
        sync_cube::expand(scope);
    }

    /// The value of each node at a thread's entries. `bits` are those that it loaded from buffers.
    fn evaluate(&self, scope: &Scope, at: &PositionExpand, bits: Vec<NativeExpand<Bits>>) -> Vec<Entries> {
        let (context, pass, shared) = (self.context, self.pass, &self.context.shared.into());
        let (mut values, mut bits) = (Vec::<Entries>::new(), bits.into_iter());
        for (node, constant) in pass.nodes.iter().zip(&self.constants) {
            values.push(match *node {
                Node::Number(_) | Node::Load(Load::Single(_)) => {
                    constant.expect("these are made before the loops")
                }
                Node::Load(Load::Entry(Target::Buffer(binding))) => {
                    context.decode(scope, binding, bits.next().expect("each buffer's node has its load"))
                }
                Node::Load(Load::Entry(Target::Small(place))) => context
                    .small(scope, &place)
                    .__expand_load_method(scope, at.row, at.vector, &context.tally),
                Node::Load(Load::Each(vector)) => {
                    thin::factor::expand(scope, shared, 0u32.into(), pass.staged[vector], pass.tiling)
                }
                Node::Load(Load::Product(left, right)) => {
                    let (left, right) = (pass.staged[left], pass.staged[right]);
                    thin::product::expand(scope, shared, left, right, pass.tiling, pass.is_tuned)
                }
                Node::Sqrt(operand) => arithmetic::sqrt::expand(scope, values[operand]),
                Node::Abs(operand) => arithmetic::abs::expand(scope, values[operand]),
                Node::Pair(operator, first, second) => {
                    arithmetic::pair::expand(scope, values[first], values[second], operator)
                }
            });
        }
        values
    }
}
