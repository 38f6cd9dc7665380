//! Arithmetic on vectors in host memory.

use nys_core::internal::simd::vectorised;

pub(crate) fn inner(a: &[f64], b: &[f64]) -> f64 {
    faer::ColRef::from_slice(a).transpose() * faer::ColRef::from_slice(b)
}

pub(crate) fn norm(vector: &[f64]) -> f64 {
    inner(vector, vector).sqrt()
}

/// The largest size of an entry.
pub(crate) fn largest(vector: &[f64]) -> f64 {
    vector.iter().fold(0.0, |largest, entry| entry.abs().max(largest))
}

/// Adds `scale * vector` to the start of `sum`.
pub(crate) fn add_scaled(sum: &mut [f64], vector: &[f64], scale: f64) {
    vectorised(
        #[inline(always)]
        || sum.iter_mut().zip(vector).for_each(|(sum, entry)| *sum += scale * entry),
    );
}

/// `a + scale * b`.
pub(crate) fn combined(a: &[f64], b: &[f64], scale: f64) -> Vec<f64> {
    let mut sum = a.to_vec();
    add_scaled(&mut sum, b, scale);
    sum
}

/// The length of [`combined`], without the memory for it.
pub(crate) fn combined_norm(a: &[f64], b: &[f64], scale: f64) -> f64 {
    const CHUNK: usize = 1024;
    let squares = a.chunks(CHUNK).zip(b.chunks(CHUNK)).map(|(a, b)| norm(&combined(a, b, scale)).powi(2));
    squares.sum::<f64>().sqrt()
}

/// `start + sum(a * b)` over the `pairs`, as if in twice the precision (Ogita, Rump and Oishi, 2005).
pub(crate) fn accurate_sum(start: f64, pairs: impl Iterator<Item = (f64, f64)>) -> f64 {
    let (mut sum, mut lost) = (start, 0.0);
    for (a, b) in pairs {
        let product = a * b;
        let next = sum + product;
        let taken = next - sum;
        lost += a.mul_add(b, -product) + ((sum - (next - taken)) + (product - taken));
        sum = next;
    }
    sum + lost
}
