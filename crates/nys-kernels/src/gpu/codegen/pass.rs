//! Writing a pass: an outer loop over strips of tiles, and an inner one along each.
//!
//! What is summed along the inner loop stays in each thread's registers until that loop ends. A sum for each place
//! on the inner side is added to its matrix at every tile.

use burn_cubecl::cubecl::prelude::*;

use super::context::Context;
use super::lanes::Four;
use super::small::SmallExpand;
use super::tile::{PositionExpand, masked, position, strip_tiles, tile_count};
use super::{arithmetic, sums, thin};
use crate::gpu::schedule::ir::{Load, Pass, Target};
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
    /// The value of each node that is the same for all entries.
    constants: Vec<Option<Entries>>,
    /// A running sum for each of the pass's sums of all entries.
    totals: Vec<Option<Running>>,
    first_outer: Index,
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

        let axis = pass.tiling.outer().axis();
        let (length, size) = (self.arguments[pass.domain[axis]], pass.tiling.shape()[axis] as u32);
        let (first_outer, end) = if pass.is_split {
            strip_tiles::expand(scope, length, self.arguments[self.kernel.strip_width], size)
        } else {
            (0u32.into(), tile_count::expand(scope, length, size))
        };
        let loops = Loops { context: self, pass, constants, totals, first_outer };
        for_expand(scope, RangeExpand::new(first_outer, end), false, |scope, outer| {
            loops.write_strip(scope, outer)
        });

        for (total, (_, _, place)) in loops.totals.iter().zip(&pass.sums) {
            if let Some(total) = total {
                let result = &mut self.small(scope, place);
                sums::write_total::expand(
                    scope,
                    &mut self.cells.into(),
                    total.read(scope),
                    result,
                    &self.tally,
                );
            }
        }
    }
}

impl Loops<'_> {
    /// The body of the outer loop.
    fn write_strip(&self, scope: &Scope, outer: Index) {
        let (context, pass, side) = (self.context, self.pass, self.pass.tiling.outer());
        self.stage(scope, side, outer);
        let along = pass.sums.iter().map(|sum| (sum.1 == Output::Sums(side)).then(|| Running::new(scope)));
        let along: Vec<Option<Running>> = along.collect();
        let batches = |basis: usize| (pass.staged[basis].rank as u32).div_ceil(thin::BATCH);
        let projected =
            pass.projections.iter().map(|it| (0..batches(it.1)).map(|_| Running::new(scope)).collect());
        let projected: Vec<Vec<Running>> = projected.collect();

        let axis = side.other().axis();
        let count =
            tile_count::expand(scope, context.arguments[pass.domain[axis]], pass.tiling.shape()[axis] as u32);
        for_expand(scope, RangeExpand::new(0u32.into(), count), false, |scope, inner| {
            self.write_tile(scope, [outer, inner], &along, &projected);
        });

        for (sum, (_, _, place)) in along.iter().zip(&pass.sums) {
            if let Some(sum) = sum {
                self.write_each(
                    scope,
                    sum.read(scope),
                    context.small(scope, place),
                    side,
                    outer,
                    false.into(),
                );
            }
        }
        for (batches, (_, _, place)) in projected.iter().zip(&pass.projections) {
            for (terms, batch) in batches.iter().zip(0..) {
                let (cells, result) = (&mut context.cells.into(), &mut context.small(scope, place));
                let terms = terms.read(scope);
                thin::write_projection::expand(
                    scope,
                    cells,
                    terms,
                    result,
                    outer,
                    &context.tally,
                    side.other(),
                    batch,
                );
            }
        }
    }

    /// The body of the inner loop.
    fn write_tile(
        &self,
        scope: &Scope,
        [outer, inner]: [Index; 2],
        along: &[Option<Running>],
        projected: &[Vec<Running>],
    ) {
        let (context, pass, side) = (self.context, self.pass, self.pass.tiling.outer().other());
        self.stage(scope, side, inner);
        let [down, across] = if side == Side::Columns { [outer, inner] } else { [inner, outer] };
        let [rows, columns] = pass.domain.map(|argument| context.arguments[argument]);
        let at = position::expand(scope, down, across, rows, columns, pass.tiling);
        let values = self.evaluate(scope, &at);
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
            if let Some(sum) = self.totals[index].as_ref().or(along[index].as_ref()) {
                sum.add(scope, masked(*node));
            } else {
                let adds = outer.__expand_gt_method(scope, &self.first_outer);
                self.write_each(scope, masked(*node), context.small(scope, place), side, inner, adds);
            }
        }
        for (batches, &(node, basis, _)) in projected.iter().zip(&pass.projections) {
            sums::share::expand(scope, &mut context.cells.into(), masked(node));
            for (terms, batch) in batches.iter().zip(0..) {
                let (cells, staging) = (&context.cells.into(), &context.staging.into());
                terms.add(
                    scope,
                    thin::project::expand(scope, cells, staging, pass.staged[basis], batch, pass.unrolls),
                );
            }
        }
    }

    /// Stages the thin matrices of one `side`, for its `tile`-th tile.
    fn stage(&self, scope: &Scope, side: Side, tile: Index) {
        let (context, pass) = (self.context, self.pass);
        if pass.staged.iter().all(|staged| staged.side != side) {
            return;
        }
        sync_cube::expand(scope);
        for staged in pass.staged.iter().filter(|staged| staged.side == side) {
            let (staging, matrix) = (&mut context.staging.into(), &context.small(scope, &staged.place));
            thin::stage::expand(scope, staging, matrix, tile, &context.tally, *staged, pass.tiling);
        }
        sync_cube::expand(scope);
    }

    /// The value of each node at a thread's entries.
    fn evaluate(&self, scope: &Scope, at: &PositionExpand) -> Vec<Entries> {
        let (context, pass, staging) = (self.context, self.pass, &self.context.staging.into());
        let mut values: Vec<Entries> = Vec::new();
        for (node, constant) in pass.nodes.iter().zip(&self.constants) {
            values.push(match *node {
                Node::Number(_) | Node::Load(Load::Single(_)) => {
                    constant.expect("these are made before the loops")
                }
                Node::Load(Load::Entry(Target::Buffer(binding))) => context.load_buffer(scope, binding, at),
                Node::Load(Load::Entry(Target::Small(place))) => context
                    .small(scope, &place)
                    .__expand_load_method(scope, at.row, at.vector, &context.tally),
                Node::Load(Load::Each(vector)) => {
                    thin::factor::expand(scope, staging, 0u32.into(), pass.staged[vector], pass.tiling)
                }
                Node::Load(Load::Product(left, right)) => thin::product::expand(
                    scope,
                    staging,
                    pass.staged[left],
                    pass.staged[right],
                    pass.tiling,
                    pass.unrolls,
                ),
                Node::Sqrt(operand) => arithmetic::sqrt::expand(scope, values[operand]),
                Node::Abs(operand) => arithmetic::abs::expand(scope, values[operand]),
                Node::Pair(operator, first, second) => {
                    arithmetic::pair::expand(scope, values[first], values[second], operator)
                }
            });
        }
        values
    }

    fn write_each(
        &self,
        scope: &Scope,
        terms: Entries,
        mut result: SmallExpand,
        side: Side,
        tile: Index,
        adds: NativeExpand<bool>,
    ) {
        let (cells, tally) = (&mut self.context.cells.into(), &self.context.tally);
        let (tiling, unrolls) = (self.pass.tiling, self.pass.unrolls);
        sums::write_each::expand(scope, cells, terms, &mut result, tile, adds, tally, side, tiling, unrolls);
    }
}
