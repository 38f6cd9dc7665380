//! Products with thin matrices, whose pieces for the current tile are staged in shared memory.

use burn_cubecl::cubecl::{self, prelude::*};

use super::lanes::Four;
use super::small::Small;
use super::sums::{add_cells, share};
use super::tally::Tally;
use super::tile::{iterations, vectors_along, width, with_lane};
use crate::gpu::schedule::ir::{Staged, Tiling};
use crate::gpu::schedule::strips::{STRIP, THREADS};
use crate::operands::Side;

/// A workgroup projects on this many vectors of a basis at a time.
pub const BATCH: u32 = (THREADS / STRIP) as u32;

/// Copies the piece of `thin` that goes with the `tile`-th tile along its side.
#[cube]
pub fn stage(
    staging: &mut [Four],
    thin: &Small,
    tile: u32,
    tally: &Tally,
    #[comptime] staged: Staged,
    #[comptime] tiling: Tiling,
) {
    let (start, vectors) = comptime!((staged.start as u32, vectors_along(tiling, staged.side)));
    let count = comptime!(staged.rank as u32 * vectors);
    #[unroll]
    for iteration in 0..comptime!(count.div_ceil(THREADS as u32)) {
        let index = iteration * THREADS as u32 + UNIT_POS;
        if index < count {
            staging[(start + index) as usize] =
                thin.load(index / vectors, tile * vectors + index % vectors, tally);
        }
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
        Four::new(staging[(first + own_row / 4) as usize].extract_dynamic(own_row as usize % 4))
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

/// This thread's terms of the projection of the tile in `cells`, on one `batch` of the basis's vectors.
///
/// Sixteen threads have each vector. In a wide tile they take a row each, and in a tall one four columns of a
/// quarter of the rows.
#[cube]
pub fn project(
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
                let (four_rows, lane) = (iteration / 4 * 4 + place % 4, iteration % 4);
                let weight = staging[(first + four_rows) as usize].extract_dynamic(lane as usize);
                sum += cells[((4 * four_rows + lane) * 4 + place / 4) as usize] * Four::new(weight);
            }
        }
    }
    sum
}

/// Adds up the `terms` from [`project`], and writes the coordinates of the `tile`-th strip of tiles.
#[cube]
pub fn write_projection(
    cells: &mut [Four],
    terms: Four,
    result: &mut Small,
    tile: u32,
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
        result.store(batch * BATCH + UNIT_POS / 4, 4 * tile + UNIT_POS % 4, coordinates, tally);
    }
}
