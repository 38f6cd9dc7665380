//! The parts of the rule that every kind of parameter has: the guard, the moments, the rows' activity and the
//! move of a weight.

use burn_cubecl::cubecl::{self, prelude::*};

use super::board::sums;
use super::tiles::{
    Entry, THREADS, Tile, Tiling, entry, pieces, place, post_sum, size, sum_of_range, sum_of_threads, thread,
};
use crate::optimizers::kron::constants;

pub(super) const HUGE: f32 = constants::HUGE as f32;
const ACTIVITY_DECAY: f32 = constants::ACTIVITY_DECAY as f32;
/// The bits of an f32 but for its sign. As an integer they rise with its size, and on to infinity and NaN.
const SIZE_BITS: u32 = u32::MAX >> 1;
/// The bits of a number whose square is a few times [`HUGE`], so that sums of such are still finite.
const CEILING_BITS: u32 = 2e16f32.to_bits();

/// The [`Plan`](crate::optimizers::kron::plan::Plan), as a kernel takes it.
#[derive(CubeLaunch, CubeType)]
pub(super) struct Numbers {
    pub momentum_decay: f32,
    pub squares_decay: f32,
    pub peaks_kept: f32,
    pub epsilon: f32,
    pub adam_scale: f32,
    pub gradient_scale: f32,
    pub noise_level: f32,
    pub share_slope: f32,
    pub rate: f32,
    pub kept: f32,
    /// The same as `kept`, but with cautious weight decay.
    pub kept_where_agreeing: f32,
    pub curvature_decay: f32,
    /// 1 with AMSGrad, else 0.
    pub has_peaks: u32,
}

/// The sum of squares of this thread's share of the tile. It is at least [`HUGE`] if an entry is not finite.
/// That is found by its bits, which fast math cannot reason away.
#[cube]
pub(super) fn capped_squares(grad: &Tensor<f32>, tile: &Tile) -> f32 {
    let mut sum = 0.0f32;
    for index in range_stepped(thread(), size(tile), THREADS) {
        let bits = u32::reinterpret(grad[place(grad, &entry(tile, index))]) & SIZE_BITS;
        let capped = f32::reinterpret(bits.min(CEILING_BITS));
        sum += capped * capped;
    }
    sum.min(HUGE)
}

/// Posts the tile's sum of squared gradients, and in an observing step which of its rows they touch.
#[cube]
pub(super) fn guard_tile(grad: &Tensor<f32>, board: &mut Tensor<f32>, tiling: &Tiling, tile: &Tile) {
    post_sum(board, sums(tiling).gradient, capped_squares(grad, tile));
    if tiling.observes == 1 && thread() < tile.rows.length {
        let row = tile.rows.start + thread();
        let mut touched = 0.0f32;
        for offset in 0..tile.columns.length {
            let column = tile.columns.start + offset;
            if grad[place(grad, &Entry { matrix: tile.matrix, row, column })] != 0.0 {
                touched = 1.0;
                break;
            }
        }
        board[touched_place(tiling, tile.matrix, tile.columns.index, row)] = touched;
    }
}

#[cube]
fn touched_place(tiling: &Tiling, matrix: usize, across: usize, row: usize) -> usize {
    sums(tiling).touched + (matrix * pieces(tiling.columns, tiling.side) + across) * tiling.rows + row
}

/// Whether the gradient is to be ignored, from the guard's sums. All threads must call it.
#[cube]
pub(super) fn is_broken(board: &Tensor<f32>, tiling: &Tiling, tile: &Tile) -> bool {
    let mut part = 0.0f32;
    for index in range_stepped(thread(), tiling.matrices * tile.count, THREADS) {
        part += board[sums(tiling).gradient + index].min(HUGE);
    }
    sum_of_threads(part) >= HUGE
}

/// The sum over this matrix's tiles of the list at `start`. All threads must call it.
#[cube]
pub(super) fn matrix_sum(board: &Tensor<f32>, start: usize, tile: &Tile) -> f32 {
    sum_of_range(board, start + tile.matrix * tile.count, tile.count)
}

/// Whether this thread looks after the activity of the tile's row of its own number.
#[cube]
pub(super) fn owns_a_row(tile: &Tile) -> bool {
    tile.columns.index == 0 && thread() < tile.rows.length
}

/// The activity of this thread's row after an observing step, from the `old` one.
#[cube]
pub(super) fn next_activity(
    old: f32,
    board: &Tensor<f32>,
    tiling: &Tiling,
    tile: &Tile,
    broken: bool,
) -> f32 {
    let mut touched = 0.0f32;
    for across in 0..pieces(tiling.columns, tiling.side) {
        touched = touched.max(board[touched_place(tiling, tile.matrix, across, tile.rows.start + thread())]);
    }
    old * ACTIVITY_DECAY + select(broken, 0.0, touched)
}

/// The gradient at `entry`, or zero if the whole is `broken`.
#[cube]
pub(super) fn gradient(grad: &Tensor<f32>, entry: &Entry, broken: bool) -> f32 {
    let mut value = 0.0f32;
    if !broken {
        value = grad[place(grad, entry)];
    }
    value
}

/// Adds `gradient` to the moments at `entry`, and returns Adam's update there.
#[cube]
pub(super) fn adam_update(
    gradient: f32,
    momentum: &mut Tensor<f32>,
    squares: &mut Tensor<f32>,
    peaks: &mut Tensor<f32>,
    entry: &Entry,
    numbers: &Numbers,
) -> f32 {
    let momentum_place = place(&*momentum, entry);
    let sum = momentum[momentum_place] * numbers.momentum_decay + gradient;
    momentum[momentum_place] = sum;

    let squares_place = place(&*squares, entry);
    let mut square = squares[squares_place] * numbers.squares_decay + gradient * gradient;
    squares[squares_place] = square;

    if numbers.has_peaks == 1 {
        let peaks_place = place(&*peaks, entry);
        square = square.max(peaks[peaks_place] * numbers.peaks_kept);
        peaks[peaks_place] = square;
    }
    sum / (square.sqrt() + numbers.epsilon) * numbers.adam_scale
}

/// Decays the weight at `entry`, and moves it against `update`.
#[cube]
pub(super) fn move_weight(
    weights: &mut Tensor<f32>,
    momentum: &Tensor<f32>,
    entry: &Entry,
    update: f32,
    numbers: &Numbers,
) {
    let weight_place = place(&*weights, entry);
    let weight = weights[weight_place];
    let mut kept = numbers.kept;
    if numbers.kept_where_agreeing != numbers.kept {
        let agrees = (weight >= 0.0) == (momentum[place(momentum, entry)] >= 0.0);
        kept = select(agrees, numbers.kept_where_agreeing, numbers.kept);
    }
    weights[weight_place] = weight * kept - update * numbers.rate;
}
