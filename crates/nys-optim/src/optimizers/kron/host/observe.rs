//! Adding a gradient to a matrix's two sketches, in two passes.

use super::blocks::Blocks;
use super::entries::Entries;
use super::memory::at_least;
use super::multiply::Left;
use super::passes::{Blend, ScaleGradient, run};
use super::projection::{Projector, Workspace, for_each_transposed};
use super::sides::Sides;
use crate::optimizers::kron::plan::Plan;

/// For the scaled gradient `Z` and the bases `U` and `V`, the sketches gain `U Z Z'` and `V Z' Z`. `Z` is
/// made anew in each pass, and never stored.
pub(super) fn observe(
    plan: &Plan,
    blocks: Blocks,
    entries: &Entries,
    sides: &mut Sides,
    workspace: &mut Workspace,
) {
    let Workspace { first, second, rooms, .. } = workspace;
    let (row_basis, column_basis) = (sides.rows.basis, sides.columns.basis);
    let (row_rank, column_rank) = (sides.rows.gains.len(), sides.columns.gains.len());
    let shares = || entries.grad.chunks(blocks.share()).zip(entries.squares.chunks(blocks.share()));
    let feed = |(grad, squares): (&[f32], &[f32]), projector: &mut Projector| {
        rooms.lend(|room| {
            let mut energy = 0.0;
            for (grad, squares) in grad.chunks(blocks.block()).zip(squares.chunks(blocks.block())) {
                let scaled = at_least(room, grad.len());
                energy += run(ScaleGradient { plan, grad, squares, scaled });
                projector.add(scaled);
            }
            energy
        })
    };

    let left = Left::ByRows { values: row_basis, stride: blocks.rows };
    let once = first.run(blocks, (left, row_rank), column_basis, shares(), feed);
    let energy = once.sum as f32;
    let left = Left::ByColumns { values: once.by_right, stride: column_rank };
    let twice = second.run(blocks, (left, column_rank), once.by_left, shares(), feed);

    let decay = plan.curvature_decay as f32;
    run(Blend { total: sides.columns.products, kept: decay, part: twice.by_left, scale: 1.0 });
    for_each_transposed(sides.rows.products, twice.by_right, row_rank, |total, fresh| {
        *total = *total * decay + fresh
    });
    for trace in [&mut *sides.rows.trace, &mut *sides.columns.trace] {
        *trace = *trace * decay + energy;
    }
}
