//! Sums over slices, in the CPU's vectors.

use pulp::Simd;

/// Sums that are kept apart, so that no addition waits for the one before it.
const CHAINS: usize = 4;

#[inline(always)]
pub(super) fn total<S: Simd>(simd: S, values: &[f32]) -> f32 {
    let (vectors, tail) = S::as_simd_f32s(values);
    let (groups, last) = vectors.as_chunks::<CHAINS>();
    let mut sums = [simd.splat_f32s(0.0); CHAINS];
    for group in groups {
        for chain in 0..CHAINS {
            sums[chain] = simd.add_f32s(sums[chain], group[chain]);
        }
    }
    for &vector in last {
        sums[0] = simd.add_f32s(sums[0], vector);
    }
    let sum = joined(simd, sums);
    if tail.is_empty() { sum } else { sum + tail.iter().sum::<f32>() }
}

#[inline(always)]
fn joined<S: Simd>(simd: S, [a, b, c, d]: [S::f32s; CHAINS]) -> f32 {
    simd.reduce_sum_f32s(simd.add_f32s(simd.add_f32s(a, b), simd.add_f32s(c, d)))
}

/// Sets each of `sums` to the total of its row of `rows`, which are `width` long.
///
/// Several rows go at once, as a short one would spend more time on entering its loop than in it.
#[inline(always)]
pub(super) fn row_totals<S: Simd>(simd: S, sums: &mut [f32], rows: &[f32], width: usize) {
    let (groups, last) = sums.as_chunks_mut::<CHAINS>();
    let (count, mut first) = (width / S::F32_LANES, 0);
    for group in groups {
        let mut found = [simd.splat_f32s(0.0); CHAINS];
        let mut vectors: [&[S::f32s]; CHAINS] = [&[]; CHAINS];
        for (chain, vectors) in vectors.iter_mut().enumerate() {
            *vectors = &S::as_simd_f32s(&rows[first + chain * width..]).0[..count];
        }
        for index in 0..count {
            for (sum, vectors) in found.iter_mut().zip(vectors) {
                *sum = simd.add_f32s(*sum, vectors[index]);
            }
        }
        for (sum, found) in group.iter_mut().zip(found) {
            *sum = simd.reduce_sum_f32s(found);
        }
        for column in count * S::F32_LANES..width {
            for (chain, sum) in group.iter_mut().enumerate() {
                *sum += rows[first + chain * width + column];
            }
        }
        first += CHAINS * width;
    }
    for (row, sum) in last.iter_mut().enumerate() {
        *sum = total(simd, &rows[first + row * width..][..width]);
    }
}

/// Adds each of the `count` rows of `rows` to `sums`, which is as long as one.
#[inline(always)]
pub(super) fn add_rows<S: Simd>(simd: S, sums: &mut [f32], rows: &[f32], count: usize) {
    let width = sums.len();
    let (vectors, tail) = S::as_mut_simd_f32s(sums);
    for (index, vector) in vectors.iter_mut().enumerate() {
        let mut sum = *vector;
        for row in 0..count {
            let entries = &rows[row * width + index * S::F32_LANES..][..S::F32_LANES];
            sum = simd.add_f32s(sum, S::as_simd_f32s(entries).0[0]);
        }
        *vector = sum;
    }
    let first = width - tail.len();
    for (column, sum) in (first..).zip(tail) {
        *sum += (0..count).map(|row| rows[row * width + column]).sum::<f32>();
    }
}

/// Sets all of `values` to `value`.
#[inline(always)]
pub(super) fn fill<S: Simd>(simd: S, values: &mut [f32], value: f32) {
    let (vectors, tail) = S::as_mut_simd_f32s(values);
    vectors.fill(simd.splat_f32s(value));
    tail.fill(value);
}
