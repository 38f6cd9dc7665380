//! Sums over the threads of a workgroup, through the shared `cells`. Every thread must make each of these calls.

use burn_cubecl::cubecl::{self, prelude::*};

use super::lanes::Four;
use super::small::Small;
use super::tally::Tally;
use super::tile::{height, iterations, vectors_along, width, with_lane};
use crate::gpu::schedule::grid::Tiling;
use crate::operands::Side;

/// The root of the number of threads.
const ROOT: u32 = crate::gpu::schedule::grid::THREADS.isqrt() as u32;

/// Shows each thread's `entries` to the others.
#[cube]
pub fn share(cells: &mut [Four], entries: Four) {
    sync_cube();
    cells[UNIT_POS as usize] = entries;
    sync_cube();
}

/// The sum of `count` cells, from `first` on and `stride` apart.
#[cube]
pub fn add_cells(
    cells: &[Four],
    first: u32,
    #[comptime] stride: u32,
    #[comptime] count: u32,
    #[comptime] unrolls: bool,
) -> Four {
    let mut sum = Four::new(0.0f32);
    #[unroll(unrolls)]
    for index in 0..iterations(count, unrolls) {
        sum += cells[(first + index * stride) as usize];
    }
    sum
}

/// The sum of all threads' `entries`, lane by lane.
#[cube]
pub fn total(cells: &mut [Four], entries: Four) -> Four {
    share(cells, entries);
    if UNIT_POS < ROOT {
        cells[UNIT_POS as usize] = add_cells(&*cells, UNIT_POS, ROOT, ROOT, false);
    }
    sync_cube();
    add_cells(&*cells, 0, 1u32, ROOT, false)
}

/// Writes the sum of all threads' `entries` to `result`, which is `[1, 1]`.
#[cube]
pub fn write_total(cells: &mut [Four], entries: Four, result: &mut Small, tally: &Tally) {
    let sum = total(cells, entries).vector_sum();
    if UNIT_POS == 0 {
        let mut padded = Four::new(0.0f32);
        padded.insert(0usize, sum);
        result.store(0, 0, padded, tally);
    }
}

/// Writes the sum of each of a tile's rows, or of each of its columns, to `result`. The tile begins at `start`
/// on that `side`. If `adds`, the sums join those that are there.
#[cube]
#[allow(clippy::too_many_arguments, reason = "three of them only shape the code")]
pub fn write_each(
    cells: &mut [Four],
    entries: Four,
    result: &mut Small,
    start: u32,
    adds: bool,
    tally: &Tally,
    #[comptime] side: Side,
    #[comptime] tiling: Tiling,
    #[comptime] unrolls: bool,
) {
    let (height, width, count) = comptime!((height(tiling), width(tiling), vectors_along(tiling, side)));
    share(cells, entries);
    if UNIT_POS < count {
        let mut sums = Four::new(0.0f32);
        if comptime!(side == Side::Columns) {
            sums = add_cells(&*cells, UNIT_POS, width, height, unrolls);
        } else {
            #[unroll(unrolls)]
            for lane in 0..iterations(4u32, unrolls) {
                let sum =
                    add_cells(&*cells, (4 * UNIT_POS + lane) * width, 1u32, width, unrolls).vector_sum();
                sums = with_lane(sums, lane, sum);
            }
        }
        let vector = start / 4 + UNIT_POS;
        if adds {
            sums += result.load(0, vector, tally);
        }
        result.store(0, vector, sums, tally);
    }
}
