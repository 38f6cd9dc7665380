//! The inverse of a small Cholesky factor, by Gaussian elimination in place.

use crate::machine::{CHOLESKY_SHIFT, LEAST_PIVOT_SHARE, LEAST_SQUARED_LENGTH};

/// See `Machine::inverse_cholesky`. `matrix` starts as the Gram matrix, and has a row for each of `lengths`.
///
/// Left of the pivot's column, a row holds its part of the inverse. Right of it, it holds what is yet to be eliminated.
#[inline(always)]
pub(super) fn invert_factor(matrix: &mut [f32], lengths: &mut [f32]) {
    let rank = lengths.len();
    // Until a row's turn, its place in `lengths` holds the least that its pivot may be.
    for (diagonal, floor) in matrix.iter_mut().step_by(rank + 1).zip(&mut *lengths) {
        *floor = *diagonal * LEAST_PIVOT_SHARE as f32 + LEAST_SQUARED_LENGTH as f32;
        *diagonal *= 1.0 + CHOLESKY_SHIFT as f32;
    }
    for (index, length) in lengths.iter_mut().enumerate() {
        let (row, later_rows) = matrix[index * rank..].split_at_mut(rank);
        let pivot = row[index];
        let reciprocal = if pivot > *length { pivot.recip() } else { 0.0 };
        for (later_row, later_index) in later_rows.chunks_exact_mut(rank).zip(index + 1..) {
            let factor = row[later_index] * reciprocal;
            later_row.iter_mut().zip(&*row).for_each(|(entry, above)| *entry -= factor * above);
            later_row[index] = -factor;
        }
        let scale = reciprocal.sqrt();
        row[index] = 1.0;
        row[..=index].iter_mut().for_each(|entry| *entry *= scale);
        row[index + 1..].fill(0.0);
        *length = pivot * scale;
    }
}
