//! A tile's share of the products with the bases. The letters are those of [`board`](super::board).

use burn_cubecl::cubecl::{self, prelude::*};

use super::board::{Side, Sides};
use super::tiles::{Entry, Span, THREADS, Tile, matrix_thread, pieces, place, thread};

/// A thread works out this many results at once, which share a load.
pub(super) const BUNDLE: usize = 4;

/// The tile's part of a product of `rank` vectors with `matrix`. The vectors lie on the board from `vectors`,
/// and run along `summed`. The part goes to its place in `parts`, `[tiles along summed, rank, kept]`.
#[cube]
#[allow(clippy::too_many_arguments, reason = "a kernel's tensors cannot be gathered in a struct")]
pub(super) fn project(
    stack: &Tensor<f32>,
    board: &mut Tensor<f32>,
    matrix: usize,
    summed: &Span,
    kept: &Span,
    rank: usize,
    vectors: usize,
    parts: usize,
) {
    let step = stack.stride(summed.axis);
    for item in range_stepped(thread(), pieces(rank, BUNDLE) * kept.length, THREADS) {
        let first = item / kept.length * BUNDLE;
        let position = kept.start + item % kept.length;
        let line = matrix * stack.stride(0) + position * stack.stride(kept.axis);
        let mut sums = zeros();
        for along in summed.start..summed.start + summed.length {
            let value = stack[line + along * step];
            #[unroll]
            for offset in 0..BUNDLE {
                let vector = (first + offset).min(rank - 1);
                sums[offset] += board[vectors + vector * summed.whole + along] * value;
            }
        }
        #[unroll]
        for offset in 0..BUNDLE {
            if first + offset < rank {
                board[parts + (summed.index * rank + first + offset) * kept.whole + position] = sums[offset];
            }
        }
    }
}

#[cube]
fn zeros() -> Array<f32> {
    let mut values = Array::<f32>::new(BUNDLE);
    #[unroll]
    for offset in 0..BUNDLE {
        values[offset] = 0.0;
    }
    values
}

/// Where this tile's part of `U A` has its row `vector`.
#[cube]
fn own_part(sides: &Sides, tile: &Tile, vector: usize) -> usize {
    sides.rows.adam_parts + (tile.rows.index * sides.rows.rank + vector) * tile.columns.whole
}

/// The tile's part of `U A V'`, from its part of `U A`.
#[cube]
pub(super) fn project_cross(board: &mut Tensor<f32>, sides: &Sides, tile: &Tile) {
    let count = sides.rows.rank * sides.columns.rank;
    for item in range_stepped(thread(), count, THREADS) {
        let left = own_part(sides, tile, item / sides.columns.rank);
        let right = sides.columns.basis + item % sides.columns.rank * tile.columns.whole;
        let mut sum = 0.0f32;
        for column in tile.columns.start..tile.columns.start + tile.columns.length {
            sum += board[left + column] * board[right + column];
        }
        board[sides.cross_parts + tile.number * count + item] = sum;
    }
}

/// The sum of `count` parts of one number, which lie `gap` apart from `first`.
#[cube]
pub(super) fn sum_of_parts(board: &Tensor<f32>, first: usize, gap: usize, count: usize) -> f32 {
    let mut sum = 0.0f32;
    for part in 0..count {
        sum += board[first + part * gap];
    }
    sum
}

/// The gain of the basis's row `vector`.
#[cube]
pub(super) fn gain(gains: &Tensor<f32>, tile: &Tile, vector: usize) -> f32 {
    gains[place(gains, &Entry { matrix: tile.matrix, row: vector, column: 0 })]
}

/// Adds up a side's parts of `B A`, and if the step `observes` of `B Z`.
#[cube]
pub(super) fn gather_side(
    board: &mut Tensor<f32>,
    gains: &Tensor<f32>,
    side: &Side,
    tile: &Tile,
    observes: bool,
) {
    let count = side.rank * side.other;
    for item in range_stepped(matrix_thread(tile), count, tile.count * THREADS) {
        let sum = sum_of_parts(&*board, side.adam_parts + item, count, side.tiles);
        board[side.adam + item] = sum * gain(gains, tile, item / side.other);
        if observes {
            let seen = sum_of_parts(&*board, side.seen_parts + item, count, side.tiles);
            board[side.seen + item] = seen;
        }
    }
}

/// With `a` and `b` for the gains, the whitened update is `A + U' P + (A V' b) V`, where `P` is
/// `a U A + (a U A V' b) V`. This writes the tile's columns of `P` over its part of `U A`.
#[cube]
pub(super) fn prepare_corrections(board: &mut Tensor<f32>, sides: &Sides, tile: &Tile) {
    for item in range_stepped(thread(), sides.rows.rank * tile.columns.length, THREADS) {
        let vector = item / tile.columns.length;
        let column = tile.columns.start + item % tile.columns.length;
        let mut sum = board[sides.rows.adam + vector * tile.columns.whole + column];
        for other in 0..sides.columns.rank {
            let cross = board[sides.cross + vector * sides.columns.rank + other];
            sum += cross * board[sides.columns.basis + other * tile.columns.whole + column];
        }
        board[own_part(sides, tile, vector) + column] = sum;
    }
}

/// What whitening adds to `first`, and to the entries below it in its bundle.
#[cube]
pub(super) fn corrections(board: &Tensor<f32>, sides: &Sides, tile: &Tile, first: &Entry) -> Array<f32> {
    let mut sums = zeros();
    let last_row = tile.rows.whole - 1;
    for vector in 0..sides.rows.rank {
        let right = board[own_part(sides, tile, vector) + first.column];
        let left = sides.rows.basis + vector * tile.rows.whole;
        #[unroll]
        for offset in 0..BUNDLE {
            sums[offset] += board[left + (first.row + offset).min(last_row)] * right;
        }
    }
    for vector in 0..sides.columns.rank {
        let right = board[sides.columns.basis + vector * tile.columns.whole + first.column];
        let left = sides.columns.adam + vector * tile.rows.whole;
        #[unroll]
        for offset in 0..BUNDLE {
            sums[offset] += board[left + (first.row + offset).min(last_row)] * right;
        }
    }
    sums
}

/// How many bundles of entries, one below the other, cover the tile.
#[cube]
pub(super) fn bundle_count(tile: &Tile) -> usize {
    pieces(tile.rows.length, BUNDLE) * tile.columns.length
}

/// The first entry of the tile's bundle of this `index`.
#[cube]
pub(super) fn bundle(tile: &Tile, index: usize) -> Entry {
    Entry {
        matrix: tile.matrix,
        row: tile.rows.start + index / tile.columns.length * BUNDLE,
        column: tile.columns.start + index % tile.columns.length,
    }
}
