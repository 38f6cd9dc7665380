//! Moving a workgroup's piece of a small matrix between global and shared memory.

use burn_cubecl::cubecl::{self, prelude::*};

use super::lanes::Four;
use super::small::Small;
use super::sums::share;
use super::tally::Tally;

const THREADS: u32 = crate::gpu::schedule::grid::THREADS as u32;

/// Sets `result` to the sum of `count` parts of `part_rows` each. So many `helpers` take turns at each vector's parts.
#[cube]
pub fn gather(
    cells: &mut [Four],
    first_part: &Small,
    part_rows: u32,
    count: u32,
    helpers: u32,
    result: &mut Small,
    tally: &Tally,
) {
    let slots = THREADS / helpers;
    let (slot, helper) = (UNIT_POS % slots, UNIT_POS / slots);
    for first in range_stepped(0, first_part.rows * first_part.width, slots) {
        let row = first_part.first_row + (first + slot) / first_part.width;
        let vector = first_part.first_vector + (first + slot) % first_part.width;
        let mut own_sum = Four::new(0.0f32);
        for part in range_stepped(helper, count, helpers) {
            own_sum += first_part.load_further(part * part_rows, row, vector, tally);
        }
        share(cells, own_sum);
        if helper == 0 {
            let mut sum = Four::new(0.0f32);
            for other in 0..helpers {
                sum += cells[(other * slots + slot) as usize];
            }
            result.store(row, vector, sum, tally);
        }
    }
}

/// Copies a piece.
#[cube]
pub fn publish(from: &Small, to: &mut Small, tally: &Tally) {
    for index in range_stepped(UNIT_POS, to.rows * to.width, THREADS) {
        let (row, vector) = (to.first_row + index / to.width, to.first_vector + index % to.width);
        to.store(row, vector, from.load(row, vector, tally), tally);
    }
}
