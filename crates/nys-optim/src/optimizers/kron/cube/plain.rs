//! The kernels for a parameter that gets Adam's update: one for a vector, and two for a table.

use burn_cubecl::cubecl::{self, prelude::*};

use super::entries::{
    HUGE, Numbers, adam_update, capped_squares, gradient, guard_tile, is_broken, move_weight, next_activity,
    owns_a_row,
};
use super::tiles::{
    Entry, THREADS, Tile, Tiling, entry, own_tile, place, size, sum_of_threads, thread, workgroup,
};

/// The whole step, in one workgroup whose tile is the whole parameter.
#[cube(launch)]
pub(super) fn vector_step(
    grad: &Tensor<f32>,
    weights: &mut Tensor<f32>,
    momentum: &mut Tensor<f32>,
    squares: &mut Tensor<f32>,
    peaks: &mut Tensor<f32>,
    ignored: &mut Tensor<f32>,
    tiling: &Tiling,
    numbers: &Numbers,
) {
    let tile = own_tile(tiling);
    let broken = sum_of_threads(capped_squares(grad, &tile)) >= HUGE;
    if broken && thread() == 0 {
        ignored[0] += 1.0;
    }
    adam_step(grad, weights, momentum, squares, peaks, &tile, broken, numbers);
}

/// Guards, and copies the rows' activity to the start of the board, and the count of ignored gradients to
/// `ignored_at`. The next launch has no room to bind those two, so their new values stay on the board.
#[cube(launch)]
pub(super) fn table_guard(
    grad: &Tensor<f32>,
    activity: &Tensor<f32>,
    ignored: &Tensor<f32>,
    board: &mut Tensor<f32>,
    tiling: &Tiling,
    ignored_at: usize,
) {
    let tile = own_tile(tiling);
    guard_tile(grad, board, tiling, &tile);
    if owns_a_row(&tile) {
        let row = tile.rows.start + thread();
        let old = activity[place(activity, &Entry { matrix: tile.matrix, row, column: 0 })];
        board[tile.matrix * tiling.rows + row] = old;
    }
    if workgroup() == 0 && thread() == 0 {
        board[ignored_at] = ignored[0];
    }
}

#[cube(launch)]
pub(super) fn table_step(
    grad: &Tensor<f32>,
    weights: &mut Tensor<f32>,
    momentum: &mut Tensor<f32>,
    squares: &mut Tensor<f32>,
    peaks: &mut Tensor<f32>,
    board: &mut Tensor<f32>,
    tiling: &Tiling,
    numbers: &Numbers,
    ignored_at: usize,
) {
    let tile = own_tile(tiling);
    let broken = is_broken(&*board, tiling, &tile);
    if broken && workgroup() == 0 && thread() == 0 {
        board[ignored_at] += 1.0;
    }
    if tiling.observes == 1 && owns_a_row(&tile) {
        let row_at = tile.matrix * tiling.rows + tile.rows.start + thread();
        let activity = next_activity(board[row_at], &*board, tiling, &tile, broken);
        board[row_at] = activity;
    }
    adam_step(grad, weights, momentum, squares, peaks, &tile, broken, numbers);
}

#[cube]
#[allow(clippy::too_many_arguments, reason = "a kernel's tensors cannot be gathered in a struct")]
fn adam_step(
    grad: &Tensor<f32>,
    weights: &mut Tensor<f32>,
    momentum: &mut Tensor<f32>,
    squares: &mut Tensor<f32>,
    peaks: &mut Tensor<f32>,
    tile: &Tile,
    broken: bool,
    numbers: &Numbers,
) {
    for index in range_stepped(thread(), size(tile), THREADS) {
        let entry = entry(tile, index);
        let update = adam_update(gradient(grad, &entry, broken), momentum, squares, peaks, &entry, numbers);
        move_weight(weights, &*momentum, &entry, update, numbers);
    }
}
