//! A kernel's arguments and shared memory, while its code is being written.

use burn_cubecl::cubecl::ir::ExpandValue;
use burn_cubecl::cubecl::prelude::*;

use super::layout::Binding;
use super::small::{SmallExpand, in_global_memory, in_shared_memory, rows_before};
use super::tally::TallyExpand;
use super::workgroup::{SpanExpand, WorkgroupExpand};
use crate::gpu::schedule::grid::Sides;
use crate::gpu::schedule::ir::{Piece, Place, View};

pub struct Context<'a> {
    pub bindings: &'a [Binding],
    pub tensors: Vec<ExpandValue>,
    pub arguments: Vec<NativeExpand<u32>>,
    pub numbers: Vec<NativeExpand<f32>>,
    pub workgroup: WorkgroupExpand,
    /// Shared memory: a vector for each thread, and room for staged matrices and results.
    pub cells: ExpandValue,
    pub shared: ExpandValue,
    pub tally: TallyExpand,
}

impl Context<'_> {
    /// The rows and the columns of the workgroup's `piece`.
    pub fn spans(&self, scope: &Scope, piece: Piece) -> [SpanExpand; 2] {
        let span = |axis: usize| {
            self.workgroup.__expand_span_method(scope, self.arguments[piece.shape[axis]], piece.split[axis])
        };
        [span(0), span(1)]
    }

    pub fn small(&self, scope: &Scope, place: &Place) -> SmallExpand {
        let (start, [rows, columns]) = (self.arguments[place.start], &self.spans(scope, place.piece));
        let (binding, (part, parts), is_open) = match place.view {
            View::Shared => return in_shared_memory::expand(scope, self.shared.into(), start, rows, columns),
            View::Read { binding, spacing } => (binding, (0u32.into(), self.arguments[spacing]), true.into()),
            View::Write { binding, parts } => {
                let differs_along = Sides::of(place.piece.split).union(parts);
                let writes = self.workgroup.__expand_is_first_but_along_method(scope, differs_along);
                (binding, self.workgroup.__expand_part_method(scope, parts), writes)
            }
        };
        let [all_rows, all_columns] = place.piece.shape.map(|argument| self.arguments[argument]);
        let (tensor, earlier_rows) =
            (self.tensors[binding], rows_before::expand(scope, part, parts, all_rows));
        in_global_memory::expand(
            scope,
            tensor.into(),
            start,
            earlier_rows,
            all_columns,
            rows,
            columns,
            is_open,
        )
    }
}
