//! Gram and Schmidt's method in one workgroup. Each thread has the same columns throughout, so it reads only
//! what it wrote itself.

use burn_cubecl::cubecl::{self, prelude::*};

use super::lanes::Four;
use super::small::Small;
use super::sums::total;
use super::tally::Tally;
use super::tile::{tile_count, with_lane};
use crate::machine::LEAST_SQUARED_LENGTH;

const THREADS: u32 = crate::gpu::schedule::strips::THREADS as u32;

/// See `Machine::orthonormalise`. The rows of `thin` stay as they are.
#[cube]
pub fn orthonormalise(
    thin: &Small,
    result: &mut Small,
    lengths: &mut Small,
    least: f32,
    cells: &mut [Four],
    tally: &Tally,
) {
    let mut four_lengths = Four::new(0.0f32);
    for row in 0..thin.rows {
        for vector in range_stepped(UNIT_POS, thin.pitch, THREADS) {
            result.store(row, vector, thin.load(row, vector, tally), tally);
        }
    }
    for pivot in 0..thin.rows {
        let mut squares = Four::new(0.0f32);
        for vector in range_stepped(UNIT_POS, thin.pitch, THREADS) {
            let (first, now) = (thin.load(pivot, vector, tally), result.load(pivot, vector, tally));
            squares += with_lane(Four::new((first * first).vector_sum()), 1, (now * now).vector_sum());
        }
        let squares = total(cells, squares);
        let length = squares.extract(1usize).sqrt();
        let is_kept =
            squares.extract(1usize) > squares.extract(0usize) * least * least + LEAST_SQUARED_LENGTH as f32;
        let scale = select(is_kept, 1.0f32, 0.0f32) / select(is_kept, length, 1.0f32);
        for vector in range_stepped(UNIT_POS, thin.pitch, THREADS) {
            let unit = result.load(pivot, vector, tally) * Four::new(scale);
            result.store(pivot, vector, unit, tally);
        }
        for batch in 0..tile_count(thin.rows - pivot - 1, 4u32) {
            take_out(result, pivot, pivot + 1 + 4 * batch, cells, tally);
        }

        let earlier = select(pivot % 4 == 0, Four::new(0.0f32), four_lengths);
        four_lengths = with_lane(earlier, pivot % 4, length);
        if UNIT_POS == 0 {
            lengths.store(0, pivot / 4, four_lengths, tally);
        }
    }
}

/// Takes the unit row `pivot` out of the four rows from `first` on.
#[cube]
fn take_out(rows: &mut Small, pivot: u32, first: u32, cells: &mut [Four], tally: &Tally) {
    let mut overlaps = Four::new(0.0f32);
    for vector in range_stepped(UNIT_POS, rows.pitch, THREADS) {
        let unit = rows.load(pivot, vector, tally);
        let mut terms = Four::new(0.0f32);
        #[unroll]
        for lane in 0..4usize {
            terms.insert(lane, (rows.load(first + lane as u32, vector, tally) * unit).vector_sum());
        }
        overlaps += terms;
    }
    let overlaps = total(cells, overlaps);
    for vector in range_stepped(UNIT_POS, rows.pitch, THREADS) {
        let unit = rows.load(pivot, vector, tally);
        #[unroll]
        for lane in 0..4usize {
            let row = first + lane as u32;
            let rest = rows.load(row, vector, tally) - unit * Four::new(overlaps.extract(lane));
            rows.store(row, vector, rest, tally);
        }
    }
}
