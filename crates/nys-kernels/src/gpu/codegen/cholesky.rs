//! The inverse of a small Cholesky factor, by Gaussian elimination in one workgroup's shared memory. `cpu/cholesky`
//! has the same steps.

use burn_cubecl::cubecl::{self, prelude::*};

use super::lanes::{Bits, Four};
use super::small::Small;
use super::tally::Tally;
use super::tile::{counting_from, lane_of, with_lane};
use crate::machine::{CHOLESKY_SHIFT, LEAST_PIVOT_SHARE, LEAST_SQUARED_LENGTH};

const THREADS: u32 = crate::gpu::schedule::grid::THREADS as u32;

/// See `Machine::inverse_cholesky`. `work` has room for `gram`.
#[cube]
pub fn invert_factor(
    gram: &Small,
    inverse: &mut Small,
    lengths: &mut Small,
    work: &mut [Four],
    tally: &Tally,
) {
    let (pitch, count) = (gram.pitch, gram.rows * gram.pitch);
    sync_cube();
    for index in range_stepped(UNIT_POS, count, THREADS) {
        let (row, vector) = (index / pitch, index % pitch);
        let entries = gram.load(row, vector, tally);
        let shifted = entries * Four::new(1.0 + CHOLESKY_SHIFT as f32);
        work[index as usize] =
            select_many(counting_from(4 * vector).equal(&Bits::new(row)), shifted, entries);
    }

    for pivot in 0..gram.rows {
        sync_cube();
        for index in range_stepped((pivot + 1) * pitch + UNIT_POS, count, THREADS) {
            let (row, vector) = (index / pitch, index % pitch);
            let above = lane_of(work[(pivot * pitch + row / 4) as usize], row % 4);
            let factor = Four::new(above * reciprocal(gram, &*work, pivot, tally));
            let reduced = work[index as usize] - work[(pivot * pitch + vector) as usize] * factor;
            let is_pivots = counting_from(4 * vector).equal(&Bits::new(pivot));
            work[index as usize] = select_many(is_pivots, Four::new(0.0f32) - factor, reduced);
        }
    }
    sync_cube();

    for index in range_stepped(UNIT_POS, count, THREADS) {
        let (row, vector) = (index / pitch, index % pitch);
        let (columns, diagonal) = (counting_from(4 * vector), Bits::new(row));
        let lower = select_many(columns.less_than(&diagonal), work[index as usize], Four::new(0.0f32));
        let unscaled = select_many(columns.equal(&diagonal), Four::new(1.0f32), lower);
        inverse.store(row, vector, unscaled * Four::new(reciprocal(gram, &*work, row, tally).sqrt()), tally);
    }
    for vector in range_stepped(UNIT_POS, pitch, THREADS) {
        let mut four_lengths = Four::new(0.0f32);
        for row in 4 * vector..gram.rows.min(4 * vector + 4) {
            let pivot = lane_of(work[(row * pitch + vector) as usize], row % 4);
            four_lengths =
                with_lane(four_lengths, row % 4, pivot * reciprocal(gram, &*work, row, tally).sqrt());
        }
        lengths.store(0, vector, four_lengths, tally);
    }
    sync_cube();
}

/// One over the pivot of `row`, or zero if that is lost in rounding.
#[cube]
fn reciprocal(gram: &Small, work: &[Four], row: u32, tally: &Tally) -> f32 {
    let pivot = lane_of(work[(row * gram.pitch + row / 4) as usize], row % 4);
    let floor = lane_of(gram.load(row, row / 4, tally), row % 4) * LEAST_PIVOT_SHARE as f32
        + LEAST_SQUARED_LENGTH as f32;
    select(pivot > floor, 1.0f32, 0.0f32) / select(pivot > floor, pivot, 1.0f32)
}
