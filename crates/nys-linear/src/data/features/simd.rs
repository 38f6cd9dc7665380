//! Inner loops, shaped so that the compiler vectorises them for the instructions that
//! `vectorised` finds at run time. They add in a fixed order, so every CPU gets the same result.

use std::ops::{Add, Mul};

/// Rows handled together, so that each load of a vector serves them all.
pub(super) const GROUP: usize = 4;
const LANES: usize = 16;
/// Bytes in a cache line.
pub(super) const LINE: usize = 64;

/// A number type that features are stored in.
pub(super) trait Value: Copy + Into<f64> + Send + Sync + 'static {}

impl Value for f32 {}
impl Value for f64 {}

/// A number type that products run in.
pub(super) trait Arithmetic:
    Value + Add<Output = Self> + Mul<Output = Self> + faer::traits::ComplexField
{
    fn of(value: impl Value) -> Self;
}

impl Arithmetic for f32 {
    #[inline(always)]
    fn of(value: impl Value) -> Self {
        value.into() as f32
    }
}

impl Arithmetic for f64 {
    #[inline(always)]
    fn of(value: impl Value) -> Self {
        value.into()
    }
}

/// Asks for the cache line of `row[at]`, which need not exist. Without this, a pass over rows of a
/// few kilobytes waits on memory for most of its time.
#[inline(always)]
pub(super) fn prefetch<T>(row: &[T], at: usize) {
    #[cfg(target_arch = "x86_64")]
    if let Some(sse) = pulp::core_arch::x86::Sse::try_new() {
        sse._mm_prefetch::<{ std::arch::x86_64::_MM_HINT_T1 }>(row.as_ptr().wrapping_add(at).cast());
    }
    let _ = (row, at);
}

/// Each row's inner product with `vector`. Meanwhile the `next` rows are fetched.
#[inline(always)]
pub(super) fn dots<T: Value, A: Arithmetic>(
    rows: [&[T]; GROUP],
    vector: &[A],
    next: [&[T]; GROUP],
) -> [f64; GROUP] {
    let (chunks, rest) = vector.as_chunks::<LANES>();
    let [a, b, c, d] = rows;
    let lanes = |row| <[T]>::as_chunks::<LANES>(row).0.iter();
    let (mut sums, mut at) = ([[A::of(0.0); LANES]; GROUP], 0);
    for ((((v, a), b), c), d) in chunks.iter().zip(lanes(a)).zip(lanes(b)).zip(lanes(c)).zip(lanes(d)) {
        for row in next {
            prefetch(row, at);
            if size_of::<T>() * LANES > LINE {
                prefetch(row, at + LANES / 2);
            }
        }
        at += LANES;
        multiply_add(&mut sums[0], a, v);
        multiply_add(&mut sums[1], b, v);
        multiply_add(&mut sums[2], c, v);
        multiply_add(&mut sums[3], d, v);
    }
    // Hiding the sums keeps the compiler from vectorising across rows instead of along them.
    let sums = std::hint::black_box(sums);
    let mut totals = [0.0; GROUP];
    for ((total, row), sums) in totals.iter_mut().zip(rows).zip(sums) {
        *total = finish(sums, &row[vector.len() - rest.len()..], rest);
    }
    totals
}

/// One row's inner product with `vector`.
#[inline(always)]
pub(super) fn dot<T: Value>(row: &[T], vector: &[f64]) -> f64 {
    let ((row, row_rest), (vector, vector_rest)) = (row.as_chunks::<LANES>(), vector.as_chunks::<LANES>());
    let mut sums = [0.0; LANES];
    for (row, vector) in row.iter().zip(vector) {
        multiply_add(&mut sums, row, vector);
    }
    finish(sums, row_rest, vector_rest)
}

/// A row's sum of squares.
#[inline(always)]
pub(super) fn squared_length<T: Value>(row: &[T]) -> f64 {
    let (chunks, rest) = row.as_chunks::<LANES>();
    let mut sums = [0.0; LANES];
    for chunk in chunks {
        multiply_add(&mut sums, chunk, &chunk.map(f64::of));
    }
    finish::<T, f64>(sums, &[], &[]) + rest.iter().map(|&x| x.into().powi(2)).sum::<f64>()
}

#[inline(always)]
fn multiply_add<T: Value, A: Arithmetic>(sums: &mut [A; LANES], row: &[T; LANES], vector: &[A; LANES]) {
    for lane in 0..LANES {
        sums[lane] += A::of(row[lane]) * vector[lane];
    }
}

/// The total of the lanes' `sums`, and of the products of the entries that filled no lanes.
#[inline(always)]
fn finish<T: Value, A: Arithmetic>(mut sums: [A; LANES], row: &[T], vector: &[A]) -> f64 {
    for width in [LANES / 2, LANES / 4, LANES / 8, LANES / 16] {
        for lane in 0..width {
            sums[lane] += sums[lane + width];
        }
    }
    let mut total = sums[0];
    for (&x, &v) in row.iter().zip(vector) {
        total += A::of(x) * v;
    }
    total.into()
}

/// Adds each row, times its coefficient, to `sum`.
#[inline(always)]
pub(super) fn add_rows<T: Value, A: Arithmetic>(sum: &mut [A], [a, b, c, d]: [&[T]; GROUP], k: [A; GROUP]) {
    for ((((sum, &a), &b), &c), &d) in sum.iter_mut().zip(a).zip(b).zip(c).zip(d) {
        *sum += (k[0] * A::of(a) + k[1] * A::of(b)) + (k[2] * A::of(c) + k[3] * A::of(d));
    }
}

/// Adds `scale * vector` to `sum`.
#[inline(always)]
pub(super) fn add_scaled(sum: &mut [f64], vector: &[f64], scale: f64) {
    for (sum, value) in sum.iter_mut().zip(vector) {
        *sum += scale * value;
    }
}

/// The transpose of a row-major `[rows, columns]` matrix.
pub(super) fn transpose(values: &[f64], rows: usize, columns: usize) -> Vec<f64> {
    let mut result = vec![0.0; values.len()];
    faer::MatMut::from_column_major_slice_mut(&mut result, rows, columns)
        .copy_from(faer::MatRef::from_row_major_slice(values, rows, columns));
    result
}
