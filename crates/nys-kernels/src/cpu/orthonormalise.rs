//! Gram and Schmidt's method, in its modified form.

use pulp::Simd;

use super::context::Cpu;
use super::scratch::LINE;
use super::sums::{CHAINS, joined};
use super::vector::vectorised;
use crate::machine::LEAST_SQUARED_LENGTH;

/// See `Machine::orthonormalise`. `thin` has a row for each of `lengths`.
///
/// It works on a copy whose rows are padded with zeros to whole groups of vectors. Its many short loops then
/// have no ends to deal with.
pub(super) fn orthonormalise<S: Simd>(cpu: &Cpu<S>, thin: &mut [f32], least: f32, lengths: &mut [f32]) {
    let (simd, rank) = (cpu.simd, lengths.len());
    let side = thin.len() / rank;
    let stride = side.next_multiple_of(CHAINS * LINE);
    cpu.scratch.lend(rank * stride + rank, |scratch| {
        let (padded, overlaps) = scratch.split_at_mut(rank * stride);
        if stride == side {
            return vectorised(
                simd,
                #[inline(always)]
                || in_groups(simd, thin, least, lengths, overlaps),
            );
        }
        for (padded, row) in padded.chunks_exact_mut(stride).zip(thin.chunks_exact(side)) {
            padded[..side].copy_from_slice(row);
            padded[side..].fill(0.0);
        }
        vectorised(
            simd,
            #[inline(always)]
            || in_groups(simd, padded, least, lengths, overlaps),
        );
        for (padded, row) in padded.chunks_exact(stride).zip(thin.chunks_exact_mut(side)) {
            row.copy_from_slice(&padded[..side]);
        }
    });
}

type Group<S> = [<S as Simd>::f32s; CHAINS];

/// The method itself, on rows that are whole groups. `overlaps` is room for a number for each row.
#[inline(always)]
fn in_groups<S: Simd>(simd: S, thin: &mut [f32], least: f32, lengths: &mut [f32], overlaps: &mut [f32]) {
    let groups: &mut [Group<S>] = S::as_mut_simd_f32s(thin).0.as_chunks_mut().0;
    let (rank, side) = (lengths.len(), groups.len() / lengths.len());
    // Until a row's turn, its place in `lengths` holds the squared length that it must keep.
    for (index, floor) in lengths.iter_mut().enumerate() {
        let row = &groups[index * side..][..side];
        *floor = dot(simd, row, row) * least * least + LEAST_SQUARED_LENGTH as f32;
    }
    for (index, length) in lengths.iter_mut().enumerate() {
        let (row, later) = groups[index * side..].split_at_mut(side);
        let squared_length = dot(simd, row, row);
        let is_lost = squared_length <= *length;
        *length = squared_length.sqrt();
        let scale = simd.splat_f32s(if is_lost { 0.0 } else { length.recip() });
        for vector in row.as_flattened_mut() {
            *vector = simd.mul_f32s(*vector, scale);
        }
        // All inner products come first, so that none waits for a store.
        let overlaps = &mut overlaps[..rank - index - 1];
        for (other, overlap) in overlaps.iter_mut().enumerate() {
            *overlap = dot(simd, row, &later[other * side..][..side]);
        }
        for (other, overlap) in overlaps.iter().enumerate() {
            let factor = simd.splat_f32s(-overlap);
            for (other, row) in later[other * side..][..side].iter_mut().zip(&*row) {
                for chain in 0..CHAINS {
                    other[chain] = simd.mul_add_e_f32s(factor, row[chain], other[chain]);
                }
            }
        }
    }
}

#[inline(always)]
fn dot<S: Simd>(simd: S, left: &[Group<S>], right: &[Group<S>]) -> f32 {
    let mut sums = [simd.splat_f32s(0.0); CHAINS];
    for (left, right) in left.iter().zip(right) {
        for chain in 0..CHAINS {
            sums[chain] = simd.mul_add_e_f32s(left[chain], right[chain], sums[chain]);
        }
    }
    joined(simd, sums)
}
