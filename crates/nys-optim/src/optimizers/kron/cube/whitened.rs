//! The kernels for a whitened matrix, in the order of their launches. The last runs only in an observing step.
//!
//! The whitened update is worked out twice and never stored, as a GPU multiplies faster than it moves memory.

use burn_cubecl::cubecl::{self, prelude::*};

use super::board::{Side, sides, sums};
use super::entries::{
    Numbers, adam_update, gradient, guard_tile, is_broken, matrix_sum, move_weight, next_activity, owns_a_row,
};
use super::products::{
    BUNDLE, bundle, bundle_count, corrections, gain, gather_side, prepare_corrections, project,
    project_cross, sum_of_parts,
};
use super::tiles::{
    Entry, THREADS, Tile, Tiling, entry, matrix_thread, own_tile, place, post_sum, size, thread, workgroup,
};
use crate::optimizers::kron::constants;

const LONGEST_ENTRY: f32 = constants::LONGEST_ENTRY as f32;
const ENERGY_DECAY: f32 = constants::ENERGY_DECAY as f32;
const TINY: f32 = constants::TINY as f32;

/// Guards, and copies the bases and the energies to the board.
#[cube(launch)]
pub(super) fn guard(
    grad: &Tensor<f32>,
    row_basis: &Tensor<f32>,
    column_basis: &Tensor<f32>,
    adam_energy: &Tensor<f32>,
    whitened_energy: &Tensor<f32>,
    board: &mut Tensor<f32>,
    tiling: &Tiling,
) {
    let tile = own_tile(tiling);
    let sides = sides(tiling, tile.matrix);
    guard_tile(grad, board, tiling, &tile);
    copy_basis(row_basis, board, &sides.rows, &tile);
    copy_basis(column_basis, board, &sides.columns, &tile);
    if matrix_thread(&tile) == 0 {
        let old = sums(tiling).old_energies + 2 * tile.matrix;
        board[old] = adam_energy[tile.matrix * adam_energy.stride(0)];
        board[old + 1] = whitened_energy[tile.matrix * whitened_energy.stride(0)];
    }
}

#[cube]
fn copy_basis(basis: &Tensor<f32>, board: &mut Tensor<f32>, side: &Side, tile: &Tile) {
    for item in range_stepped(matrix_thread(tile), side.rank * side.length, tile.count * THREADS) {
        let entry = Entry { matrix: tile.matrix, row: item / side.length, column: item % side.length };
        board[side.basis + item] = basis[place(basis, &entry)];
    }
}

/// Updates the moments, writes Adam's update to `adam`, and posts the tile's parts of its products with the
/// bases. An observing step does the same for the scaled gradient, which it writes over the gradient.
#[cube(launch)]
pub(super) fn moments(
    grad: &mut Tensor<f32>,
    momentum: &mut Tensor<f32>,
    squares: &mut Tensor<f32>,
    peaks: &mut Tensor<f32>,
    adam: &mut Tensor<f32>,
    board: &mut Tensor<f32>,
    tiling: &Tiling,
    numbers: &Numbers,
) {
    let tile = own_tile(tiling);
    let sides = sides(tiling, tile.matrix);
    let broken = is_broken(&*board, tiling, &tile);
    let mut adam_energy = 0.0f32;
    let mut seen_energy = 0.0f32;
    for index in range_stepped(thread(), size(&tile), THREADS) {
        let entry = entry(&tile, index);
        let gradient = gradient(&*grad, &entry, broken);
        let update = adam_update(gradient, momentum, squares, peaks, &entry, numbers);
        let adam_place = place(&*adam, &entry);
        adam[adam_place] = update;
        adam_energy += update * update;
        if tiling.observes == 1 {
            let size = squares[place(&*squares, &entry)].sqrt() + numbers.epsilon;
            let scaled = gradient / size * numbers.gradient_scale;
            let grad_place = place(&*grad, &entry);
            grad[grad_place] = scaled;
            seen_energy += scaled * scaled;
        }
    }
    post_sum(board, sums(tiling).adam, adam_energy);
    post_sum(board, sums(tiling).seen, seen_energy);

    sync_storage();
    let rows = &sides.rows;
    let columns = &sides.columns;
    project(&*adam, board, tile.matrix, &tile.rows, &tile.columns, rows.rank, rows.basis, rows.adam_parts);
    project(
        &*adam,
        board,
        tile.matrix,
        &tile.columns,
        &tile.rows,
        columns.rank,
        columns.basis,
        columns.adam_parts,
    );
    if tiling.observes == 1 {
        project(
            &*grad,
            board,
            tile.matrix,
            &tile.rows,
            &tile.columns,
            rows.rank,
            rows.basis,
            rows.seen_parts,
        );
        project(
            &*grad,
            board,
            tile.matrix,
            &tile.columns,
            &tile.rows,
            columns.rank,
            columns.basis,
            columns.seen_parts,
        );
    }
    sync_storage();
    project_cross(board, &sides, &tile);
}

/// Adds up the tiles' parts and applies the gains. It also keeps the rows' activity and the count of ignored
/// gradients.
#[cube(launch)]
pub(super) fn gather(
    row_gains: &Tensor<f32>,
    column_gains: &Tensor<f32>,
    activity: &mut Tensor<f32>,
    ignored: &mut Tensor<f32>,
    board: &mut Tensor<f32>,
    tiling: &Tiling,
) {
    let tile = own_tile(tiling);
    let sides = sides(tiling, tile.matrix);
    let broken = is_broken(&*board, tiling, &tile);
    if broken && workgroup() == 0 && thread() == 0 {
        ignored[0] += 1.0;
    }
    if tiling.observes == 1 && owns_a_row(&tile) {
        let row =
            place(&*activity, &Entry { matrix: tile.matrix, row: tile.rows.start + thread(), column: 0 });
        let next = next_activity(activity[row], &*board, tiling, &tile, broken);
        activity[row] = next;
    }

    gather_side(board, row_gains, &sides.rows, &tile, tiling.observes == 1);
    gather_side(board, column_gains, &sides.columns, &tile, tiling.observes == 1);
    let count = sides.rows.rank * sides.columns.rank;
    for item in range_stepped(matrix_thread(&tile), count, tile.count * THREADS) {
        let sum = sum_of_parts(&*board, sides.cross_parts + item, count, tile.count);
        let row_gain = gain(row_gains, &tile, item / sides.columns.rank);
        let column_gain = gain(column_gains, &tile, item % sides.columns.rank);
        board[sides.cross + item] = sum * row_gain * column_gain;
    }
}

/// Posts the tile's part of the whitened update's squared norm. An observing step also posts its parts of the
/// sketches' new products, from the `scaled` gradient.
#[cube(launch)]
pub(super) fn measure(adam: &Tensor<f32>, scaled: &Tensor<f32>, board: &mut Tensor<f32>, tiling: &Tiling) {
    let tile = own_tile(tiling);
    let sides = sides(tiling, tile.matrix);
    prepare_corrections(board, &sides, &tile);
    sync_storage();

    let mut energy = 0.0f32;
    for index in range_stepped(thread(), bundle_count(&tile), THREADS) {
        let first = bundle(&tile, index);
        let corrections = corrections(&*board, &sides, &tile, &first);
        #[unroll]
        for offset in 0..BUNDLE {
            let entry = Entry { matrix: first.matrix, row: first.row + offset, column: first.column };
            if entry.row < tiling.rows {
                let whitened = corrected(adam[place(adam, &entry)], corrections[offset]);
                energy += whitened * whitened;
            }
        }
    }
    post_sum(board, sums(tiling).whitened, energy);

    if tiling.observes == 1 {
        let rows = &sides.rows;
        let columns = &sides.columns;
        project(
            scaled,
            board,
            tile.matrix,
            &tile.columns,
            &tile.rows,
            rows.rank,
            rows.seen,
            rows.product_parts,
        );
        project(
            scaled,
            board,
            tile.matrix,
            &tile.rows,
            &tile.columns,
            columns.rank,
            columns.seen,
            columns.product_parts,
        );
    }
}

/// An entry of the whitened update.
#[cube]
fn corrected(adam: f32, correction: f32) -> f32 {
    let limit = adam.abs() * LONGEST_ENTRY;
    (adam + correction).min(limit).max(-limit)
}

/// Stretches the whitened update, blends it with Adam's, and moves the weights.
#[cube(launch)]
pub(super) fn apply(
    adam: &Tensor<f32>,
    momentum: &Tensor<f32>,
    board: &Tensor<f32>,
    weights: &mut Tensor<f32>,
    adam_energy: &mut Tensor<f32>,
    whitened_energy: &mut Tensor<f32>,
    tiling: &Tiling,
    numbers: &Numbers,
) {
    let tile = own_tile(tiling);
    let sides = sides(tiling, tile.matrix);
    let sums = sums(tiling);
    let energy = matrix_sum(board, sums.adam, &tile);
    let old = sums.old_energies + 2 * tile.matrix;
    let adam_total = board[old] * ENERGY_DECAY + energy;
    let whitened_total = board[old + 1] * ENERGY_DECAY + matrix_sum(board, sums.whitened, &tile);
    if matrix_thread(&tile) == 0 {
        let adam_place = tile.matrix * adam_energy.stride(0);
        let whitened_place = tile.matrix * whitened_energy.stride(0);
        adam_energy[adam_place] = adam_total;
        whitened_energy[whitened_place] = whitened_total;
    }
    let stretch = (adam_total / whitened_total.max(TINY)).sqrt();

    let broken = is_broken(board, tiling, &tile);
    let is_zero = matrix_sum(board, sums.gradient, &tile) == 0.0;
    let excess = energy / f32::cast_from(tiling.rows * tiling.columns) - numbers.noise_level;
    let adam_share = select(broken || is_zero, 1.0, (excess * numbers.share_slope).clamp(0.0, 1.0));
    let whitened_share = stretch * (1.0 - adam_share);

    for index in range_stepped(thread(), bundle_count(&tile), THREADS) {
        let first = bundle(&tile, index);
        let corrections = corrections(board, &sides, &tile, &first);
        #[unroll]
        for offset in 0..BUNDLE {
            let entry = Entry { matrix: first.matrix, row: first.row + offset, column: first.column };
            if entry.row < tiling.rows {
                let plain = adam[place(adam, &entry)];
                let update = corrected(plain, corrections[offset]) * whitened_share + plain * adam_share;
                move_weight(weights, momentum, &entry, update, numbers);
            }
        }
    }
}

/// Adds the scaled gradient to both sketches.
#[cube(launch)]
pub(super) fn observe(
    board: &Tensor<f32>,
    row_products: &mut Tensor<f32>,
    row_trace: &mut Tensor<f32>,
    column_products: &mut Tensor<f32>,
    column_trace: &mut Tensor<f32>,
    tiling: &Tiling,
    numbers: &Numbers,
) {
    let tile = own_tile(tiling);
    let sides = sides(tiling, tile.matrix);
    let energy = matrix_sum(board, sums(tiling).seen, &tile);
    add_to_sketch(board, row_products, row_trace, &sides.rows, &tile, energy, numbers.curvature_decay);
    add_to_sketch(
        board,
        column_products,
        column_trace,
        &sides.columns,
        &tile,
        energy,
        numbers.curvature_decay,
    );
}

#[cube]
fn add_to_sketch(
    board: &Tensor<f32>,
    products: &mut Tensor<f32>,
    trace: &mut Tensor<f32>,
    side: &Side,
    tile: &Tile,
    energy: f32,
    decay: f32,
) {
    let count = side.rank * side.length;
    for item in range_stepped(matrix_thread(tile), count, tile.count * THREADS) {
        let fresh = sum_of_parts(board, side.product_parts + item, count, side.other_tiles);
        let entry = Entry { matrix: tile.matrix, row: item / side.length, column: item % side.length };
        let product = place(&*products, &entry);
        products[product] = products[product] * decay + fresh;
    }
    if matrix_thread(tile) == 0 {
        let own = tile.matrix * trace.stride(0);
        trace[own] = trace[own] * decay + energy;
    }
}
