//! Which entries a workgroup has, and sums over its threads.

use burn_cubecl::cubecl::{self, prelude::*};

/// The threads of a workgroup.
pub(super) const THREADS: usize = 256;
/// Halving the threads this often leaves one.
const HALVINGS: usize = THREADS.ilog2() as usize;

/// How a stack is cut into square tiles, and what else decides the board's layout.
#[derive(CubeLaunch, CubeType, Debug, Clone, Copy)]
pub(super) struct Tiling {
    pub matrices: usize,
    pub rows: usize,
    pub columns: usize,
    /// The length of a tile's side.
    pub side: usize,
    /// The sketches' ranks, which are 0 without whitening.
    pub row_rank: usize,
    pub column_rank: usize,
    /// 1 in a step whose gradient the sketches see, else 0.
    pub observes: usize,
    /// The numbers at the start of the board that its layout leaves free.
    pub reserved: usize,
}

/// A tile's rows, or its columns.
#[derive(CubeType)]
pub(super) struct Span {
    /// The tensor's axis: 1 or 2.
    pub axis: usize,
    /// The matrix's length along that axis.
    pub whole: usize,
    /// How many tiles come before this one along it.
    pub index: usize,
    pub start: usize,
    pub length: usize,
}

/// A workgroup's part of the stack.
#[derive(CubeType)]
pub(super) struct Tile {
    pub matrix: usize,
    /// Its place among its matrix's tiles.
    pub number: usize,
    /// How many those are.
    pub count: usize,
    pub rows: Span,
    pub columns: Span,
}

/// One entry of a stack.
#[derive(CubeType)]
pub(super) struct Entry {
    pub matrix: usize,
    pub row: usize,
    pub column: usize,
}

/// How many pieces of `piece` cover `length`.
#[cube]
#[allow(clippy::manual_div_ceil, reason = "this also runs on the device")]
pub(super) fn pieces(length: usize, piece: usize) -> usize {
    (length + piece - 1) / piece
}

/// The tiles of one matrix.
#[cube]
pub(super) fn tile_count(tiling: &Tiling) -> usize {
    pieces(tiling.rows, tiling.side) * pieces(tiling.columns, tiling.side)
}

#[cube]
pub(super) fn own_tile(tiling: &Tiling) -> Tile {
    let count = tile_count(tiling);
    let number = workgroup() % count;
    let across = pieces(tiling.columns, tiling.side);
    Tile {
        matrix: workgroup() / count,
        number,
        count,
        rows: span(1, tiling.rows, number / across, tiling.side),
        columns: span(2, tiling.columns, number % across, tiling.side),
    }
}

#[cube]
fn span(axis: usize, whole: usize, index: usize, side: usize) -> Span {
    let start = index * side;
    Span { axis, whole, index, start, length: side.min(whole - start) }
}

#[cube]
pub(super) fn workgroup() -> usize {
    CUBE_POS_X as usize
}

/// This thread's place in its workgroup.
#[cube]
pub(super) fn thread() -> usize {
    UNIT_POS as usize
}

/// This thread's place among those of all the tiles of its matrix.
#[cube]
pub(super) fn matrix_thread(tile: &Tile) -> usize {
    tile.number * THREADS + thread()
}

#[cube]
pub(super) fn size(tile: &Tile) -> usize {
    tile.rows.length * tile.columns.length
}

/// The tile's entry of this `index`, counted along its rows.
#[cube]
pub(super) fn entry(tile: &Tile, index: usize) -> Entry {
    Entry {
        matrix: tile.matrix,
        row: tile.rows.start + index / tile.columns.length,
        column: tile.columns.start + index % tile.columns.length,
    }
}

/// Where `tensor` keeps `entry`.
#[cube]
pub(super) fn place(tensor: &Tensor<f32>, entry: &Entry) -> usize {
    entry.matrix * tensor.stride(0) + entry.row * tensor.stride(1) + entry.column * tensor.stride(2)
}

/// The sum of every thread's `part`, added in a fixed order. All threads must call it.
#[cube]
pub(super) fn sum_of_threads(part: f32) -> f32 {
    let mut parts = Shared::<[f32]>::new_slice(THREADS);
    let own = thread();
    parts[own] = part;
    sync_cube();
    #[unroll]
    for halving in 0..HALVINGS {
        let half = THREADS >> (halving + 1);
        if own < half {
            let other = parts[own + half];
            parts[own] += other;
        }
        sync_cube();
    }
    let sum = parts[0];
    // CubeCL may give this memory to the next sum.
    sync_cube();
    sum
}

/// The sum of `count` numbers of the board, from `start`. All threads must call it.
#[cube]
pub(super) fn sum_of_range(board: &Tensor<f32>, start: usize, count: usize) -> f32 {
    let mut part = 0.0f32;
    for index in range_stepped(thread(), count, THREADS) {
        part += board[start + index];
    }
    sum_of_threads(part)
}

/// Writes the sum of every thread's `part` to this workgroup's place in the list at `start`.
#[cube]
pub(super) fn post_sum(board: &mut Tensor<f32>, start: usize, part: f32) {
    let sum = sum_of_threads(part);
    if thread() == 0 {
        board[start + workgroup()] = sum;
    }
}
