//! Products with thin matrices, whose pieces for the current tile are staged in shared memory.

use burn_cubecl::cubecl::{self, prelude::*};

use super::lanes::Four;
use super::small::Small;
use super::sums::{add_cells, share};
use super::tally::Tally;
use super::tile::{iterations, lane_of, vectors_along, width, with_lane};
use crate::gpu::schedule::grid::{THREADS, TILE_WIDTH, Tiling};
use crate::gpu::schedule::ir::Staged;
use crate::operands::Side;

/// A workgroup projects on this many vectors of a basis at a time.
const BATCH: u32 = (THREADS / TILE_WIDTH) as u32;

/// The batches of a `basis`.
pub fn batches(basis: Staged) -> u32 {
    (basis.rank as u32).div_ceil(BATCH)
}

/// The turns that the threads take to stage a thin matrix's part for one tile. Each moves one vector in a turn.
pub fn turns(staged: Staged, tiling: Tiling) -> u32 {
    (staged.rank * tiling.vectors_along(staged.side)).div_ceil(THREADS) as u32
}

/// This thread's vector of `thin` in one `turn`, for the tile that begins at `start`.
#[cube]
pub fn load(
    thin: &Small,
    start: u32,
    tally: &Tally,
    #[comptime] staged: Staged,
    #[comptime] tiling: Tiling,
    #[comptime] turn: u32,
) -> Four {
    let (index, vectors) = (turn * THREADS as u32 + UNIT_POS, comptime!(vectors_along(tiling, staged.side)));
    thin.load(index / vectors, start / 4 + index % vectors, tally)
}

/// Puts that `vector` in its place.
#[cube]
pub fn stage(
    staging: &mut [Four],
    vector: Four,
    #[comptime] staged: Staged,
    #[comptime] tiling: Tiling,
    #[comptime] turn: u32,
) {
    let index = turn * THREADS as u32 + UNIT_POS;
    if index < comptime!(staged.rank as u32 * vectors_along(tiling, staged.side)) {
        staging[(comptime!(staged.start as u32) + index) as usize] = vector;
    }
}

/// What `row` of a staged matrix has for this thread's entries.
#[cube]
pub fn factor(staging: &[Four], row: u32, #[comptime] staged: Staged, #[comptime] tiling: Tiling) -> Four {
    let first = comptime!(staged.start as u32) + row * comptime!(vectors_along(tiling, staged.side));
    let width = comptime!(width(tiling));
    if comptime!(staged.side == Side::Columns) {
        staging[(first + UNIT_POS % width) as usize]
    } else {
        let own_row = UNIT_POS / width;
        Four::new(lane_of(staging[(first + own_row / 4) as usize], own_row % 4))
    }
}

/// This thread's entries of the product of two staged matrices.
#[cube]
pub fn product(
    staging: &[Four],
    #[comptime] left: Staged,
    #[comptime] right: Staged,
    #[comptime] tiling: Tiling,
    #[comptime] unrolls: bool,
) -> Four {
    let mut sum = Four::new(0.0f32);
    #[unroll(unrolls)]
    for row in 0..iterations(comptime!(left.rank as u32), unrolls) {
        sum += factor(staging, row, left, tiling) * factor(staging, row, right, tiling);
    }
    sum
}

/// This thread's terms of the projection of the tile in `cells`, on one `batch` of the basis's vectors, which lie
/// along the tile's long side.
///
/// Sixteen threads have each vector. In a wide tile they take a row each, and in a tall one four columns of a
/// quarter of the rows.
#[cube]
pub fn project_along(
    cells: &[Four],
    staging: &[Four],
    #[comptime] basis: Staged,
    #[comptime] batch: u32,
    #[comptime] unrolls: bool,
) -> Four {
    let (vector, place) = (batch * BATCH + UNIT_POS / 16, UNIT_POS % 16);
    let first = comptime!(basis.start as u32) + vector * 16;
    let mut sum = Four::new(0.0f32);
    if vector < comptime!(basis.rank as u32) {
        if comptime!(basis.side == Side::Columns) {
            #[unroll(unrolls)]
            for iteration in 0..iterations(16u32, unrolls) {
                // Each row starts at another column, so that they fall on different banks.
                let column = (iteration + place) % 16;
                sum += cells[(place * 16 + column) as usize] * staging[(first + column) as usize];
            }
        } else {
            #[unroll(unrolls)]
            for iteration in 0..iterations(16u32, unrolls) {
                // The sixteen threads read sixteen cells in a row, which fall on different banks.
                let weight = lane_of(staging[(first + iteration) as usize], place % 4);
                sum += cells[((4 * iteration + place % 4) * 4 + place / 4) as usize] * Four::new(weight);
            }
        }
    }
    sum
}

/// Adds up the `terms` from [`project_along`], and writes the coordinates of the strip that begins at `start`.
#[cube]
pub fn write_projection(
    cells: &mut [Four],
    terms: Four,
    result: &mut Small,
    start: u32,
    tally: &Tally,
    #[comptime] side: Side,
    #[comptime] batch: u32,
) {
    share(cells, terms);
    if UNIT_POS < 4 * BATCH {
        let mut coordinates = Four::new(0.0f32);
        if comptime!(side == Side::Columns) {
            for lane in 0..iterations(4u32, false) {
                coordinates =
                    with_lane(coordinates, lane, cells[(4 * UNIT_POS + lane) as usize].vector_sum());
            }
        } else {
            coordinates = add_cells(&*cells, 4 * UNIT_POS, 1u32, 4u32, false);
        }
        result.store(batch * BATCH + UNIT_POS / 4, start / 4 + UNIT_POS % 4, coordinates, tally);
    }
}

/// The projection of the tile in `cells` on one `batch` of the basis's vectors, which lie along the tile's short side.
///
/// Sixteen threads have each vector, and each of them four places of the long side.
#[cube]
pub fn project_across(
    cells: &[Four],
    staging: &[Four],
    #[comptime] basis: Staged,
    #[comptime] batch: u32,
    #[comptime] unrolls: bool,
) -> Four {
    let (vector, place) = (batch * BATCH + UNIT_POS / 16, UNIT_POS % 16);
    let first = comptime!(basis.start as u32) + vector * 4;
    let mut sum = Four::new(0.0f32);
    if vector < comptime!(basis.rank as u32) {
        #[unroll(unrolls)]
        for iteration in 0..iterations(16u32, unrolls) {
            if comptime!(basis.side == Side::Rows) {
                let weight = lane_of(staging[(first + iteration / 4) as usize], iteration % 4);
                sum += cells[(iteration * 16 + place) as usize] * Four::new(weight);
            } else {
                // Each thread starts at another of its cells, so that they fall on different banks.
                let cell = (iteration + place) % 16;
                let products = cells[(place * 16 + cell) as usize] * staging[(first + cell % 4) as usize];
                sum += with_lane(Four::new(0.0f32), cell / 4, products.vector_sum());
            }
        }
    }
    sum
}

/// Writes the `coordinates` from [`project_across`], for the tile that begins at `start`. If `adds`, they join those
/// that are there.
#[cube]
pub fn write_across(
    coordinates: Four,
    result: &mut Small,
    start: u32,
    adds: bool,
    tally: &Tally,
    #[comptime] batch: u32,
) {
    let (row, vector) = (batch * BATCH + UNIT_POS / 16, start / 4 + UNIT_POS % 16);
    let mut sum = coordinates;
    if adds {
        sum += result.load(row, vector, tally);
    }
    result.store(row, vector, sum, tally);
}
