//! The whitened update of one matrix, in three passes.

use faer::Accum;
use nys_core::internal::threads;

use super::blocks::{Blocks, MOST_SHARES};
use super::entries::Entries;
use super::memory::at_least;
use super::multiply::{Left, Product};
use super::passes::{AdamUpdate, Blend, Correct, ScaleColumns, run};
use super::projection::{Projected, Workspace};
use super::sides::Sides;
use crate::optimizers::kron::constants::{ENERGY_DECAY, TINY};
use crate::optimizers::kron::plan::Plan;

/// For Adam's update `X`, the bases `U` and `V` and their gains `a` and `b`, the whitened update is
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
    let multiply = |result: &mut [f32], accumulate: Accum, left: Left, right: &[f32]| {
        Product { result, left, right, width: columns, accumulate }.run();
    };
    let is_idle = entries.grad.iter().all(|&entry| entry == 0.0);

    // The first pass: the moments, `X`, `U X` and `X V'`.
    let shares = entries.chunks(blocks.share());
    let left = Left::ByRows { values: row_basis, stride: blocks.rows };
    let projected =
        workspace.first.run(blocks, (left, row_rank), column_basis, shares, |mut share, projector| {
            let mut energy = 0.0;
            for mut block in share.chunks(blocks.block()) {
                energy += run(AdamUpdate { plan, entries: &mut block });
                projector.add(block.grad);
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
    multiply(along_rows, Accum::Add, Left::ByRows { values: cross, stride: column_rank }, column_basis);
    for (row, gain) in along_rows.chunks_mut(columns).zip(sides.rows.gains) {
        row.iter_mut().for_each(|value| *value *= gain);
    }

    let excess = adam_energy / entries.grad.len() as f64 - plan.noise_level;
    let adam_share = if is_idle { 1.0 } else { (excess * plan.share_slope).clamp(0.0, 1.0) };
    // Weight decay goes with the first pass that changes the weights.
    let last_kept = if adam_share > 0.0 { 1.0 } else { plan.kept };
    let move_weights = |entries: &mut Entries, kept: f64, share: f64| {
        let (kept, scale) = (kept as f32, (-plan.rate * share) as f32);
        run(Blend { total: entries.weights, kept, part: entries.grad, scale });
    };

    // The second pass: Adam's share of the step, both corrections, and the result's norm.
    let rooms = &workspace.rooms;
    let mut energies = [0.0; MOST_SHARES];
    let shares =
        entries.chunks(blocks.share()).zip(along_columns.chunks_mut(blocks.share_rows * column_rank));
    threads::for_each(
        shares.zip(&mut energies).enumerate(),
        |(index, ((mut share, along_columns), energy))| {
            let mut first_row = index * blocks.share_rows;
            let parts = along_columns.chunks_mut(blocks.block_rows * column_rank);
            rooms.lend(|room| {
                for (mut block, along_columns) in share.chunks(blocks.block()).zip(parts) {
                    if adam_share > 0.0 {
                        move_weights(&mut block, plan.kept, adam_share);
                    }
                    run(ScaleColumns { rows: along_columns, scales: sides.columns.gains });
                    let correction = at_least(room, block.grad.len());
                    let left = Left::ByColumns { values: &row_basis[first_row..], stride: blocks.rows };
                    multiply(correction, Accum::Replace, left, along_rows);
                    let left = Left::ByRows { values: along_columns, stride: column_rank };
                    multiply(correction, Accum::Add, left, column_basis);
                    *energy += run(Correct { update: block.grad, correction });
                    first_row += blocks.block_rows;
                }
            });
        },
    );

    // The third pass: the whitened share of the step.
    let decayed = |energy: &mut f32, fresh: f64| {
        *energy = (f64::from(*energy) * ENERGY_DECAY + fresh) as f32;
        f64::from(*energy)
    };
    let adam_energy = decayed(sides.adam_energy, adam_energy);
    let whitened_energy = decayed(sides.whitened_energy, energies.iter().sum());
    let stretch = (adam_energy / whitened_energy.max(TINY)).sqrt();
    threads::for_each(entries.chunks(blocks.share()), |mut share| {
        move_weights(&mut share, last_kept, stretch * (1.0 - adam_share));
    });
}
