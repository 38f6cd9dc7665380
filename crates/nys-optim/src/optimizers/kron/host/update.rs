//! The whitened update of one matrix, in three passes.

use faer::Accum;
use nys_core::internal::threads;

use super::blocks::{Blocks, MOST_SHARES, at_least};
use super::entries::Entries;
use super::multiply::{Left, Product};
use super::passes::{AdamUpdate, Blend, MaskUnused, ScaleColumns, run};
use super::projection::{Projected, Workspace};
use super::sides::Sides;
use crate::optimizers::kron::plan::{ENERGY_DECAY, Plan, TINY};

/// For Adam's scaled update `X`, the bases `U` and `V` and their gains `a` and `b`, the whitened update is
/// `(I + U' a U) X (I + V' b V)`. That is `X + U' a (U X + (U X V') b V) + (X V') b V`.
pub(super) fn update(
    plan: &Plan,
    blocks: Blocks,
    mut entries: Entries,
    sides: Sides,
    workspace: &mut Workspace,
) {
    let (row_basis, column_basis) = (sides.rows.basis, sides.columns.basis);
    let (row_rank, column_rank, columns) =
        (sides.rows.gains.len(), sides.columns.gains.len(), blocks.columns);
    let add = |result: &mut [f32], left: Left, right: &[f32]| {
        Product { result, left, right, width: columns, accumulate: Accum::Add }.run();
    };

    // The first pass: the moments, `X`, `U X` and `X V'`.
    let shares = entries.chunks(blocks.share());
    let left = Left::ByRows { values: row_basis, stride: blocks.rows };
    let projected =
        workspace.first.run(blocks, (left, row_rank), column_basis, shares, |mut share, projector| {
            let mut energy = 0.0;
            for Entries { grad, momentum, squares, .. } in share.chunks(blocks.block()) {
                energy +=
                    run(AdamUpdate { plan, grad, momentum, squares, column_scales: sides.column_scales });
                projector.add(grad);
            }
            energy
        });
    let Projected { by_left: along_rows, by_right: along_columns, right: column_vectors, sum: adam_energy } =
        projected;

    let cross = at_least(&mut workspace.cross, row_rank * column_rank);
    let left = Left::ByRows { values: along_rows, stride: columns };
    Product { result: cross, left, right: column_vectors, width: column_rank, accumulate: Accum::Replace }
        .run();
    run(ScaleColumns { rows: cross, scales: sides.columns.gains });
    add(along_rows, Left::ByRows { values: cross, stride: column_rank }, column_basis);
    for (row, gain) in along_rows.chunks_mut(columns).zip(sides.rows.gains) {
        row.iter_mut().for_each(|value| *value *= gain);
    }

    // The second pass: both corrections, and the result's norm.
    let mut energies = [0.0; MOST_SHARES];
    let shares =
        entries.chunks(blocks.share()).zip(along_columns.chunks_mut(blocks.share_rows * column_rank));
    threads::for_each(
        shares.zip(&mut energies).enumerate(),
        |(index, ((mut share, along_columns), energy))| {
            let mut first_row = index * blocks.share_rows;
            let parts = along_columns.chunks_mut(blocks.block_rows * column_rank);
            for (block, along_columns) in share.chunks(blocks.block()).zip(parts) {
                run(ScaleColumns { rows: along_columns, scales: sides.columns.gains });
                add(
                    block.grad,
                    Left::ByColumns { values: &row_basis[first_row..], stride: blocks.rows },
                    along_rows,
                );
                add(block.grad, Left::ByRows { values: along_columns, stride: column_rank }, column_basis);
                *energy += run(MaskUnused { update: block.grad, squares: block.squares });
                first_row += blocks.block_rows;
            }
        },
    );

    // The third pass: the weights.
    let decayed = |energy: &mut f32, fresh: f64| {
        *energy = (f64::from(*energy) * ENERGY_DECAY + fresh) as f32;
        f64::from(*energy)
    };
    let adam_energy = decayed(sides.adam_energy, adam_energy);
    let whitened_energy = decayed(sides.whitened_energy, energies.iter().sum());
    let stretch = (adam_energy / whitened_energy.max(TINY)).sqrt();
    let (kept, scale) = (plan.kept as f32, (-plan.rate * stretch) as f32);
    threads::for_each(entries.chunks(blocks.share()), |share| {
        run(Blend { total: share.weights, kept, part: share.grad, scale })
    });
}
