//! Inner loops, shaped so that the compiler vectorises them for the instructions that
//! `vectorised` finds at run time. They add in a fixed order, so every CPU gets the same result.

/// Rows handled together, so that each load of a vector serves them all.
pub(super) const GROUP: usize = 4;
const LANES: usize = 8;

/// A number type that features are stored in.
pub(super) trait Value: Copy + Into<f64> + Send + Sync + 'static {}

impl Value for f32 {}
impl Value for f64 {}

/// Asks for the cache line of `row[at]`, which need not exist. Without this, a pass over rows of a
/// few kilobytes waits on memory for most of its time.
#[inline(always)]
fn prefetch<T>(row: &[T], at: usize) {
    #[cfg(target_arch = "x86_64")]
    if let Some(sse) = pulp::core_arch::x86::Sse::try_new() {
        sse._mm_prefetch::<{ std::arch::x86_64::_MM_HINT_T1 }>(row.as_ptr().wrapping_add(at).cast());
    }
    let _ = (row, at);
}

/// Each row's inner product with `vector`. Meanwhile the `next` rows are fetched.
#[inline(always)]
pub(super) fn dots<T: Value>(rows: [&[T]; GROUP], vector: &[f64], next: [&[T]; GROUP]) -> [f64; GROUP] {
    let (chunks, rest) = vector.as_chunks::<LANES>();
    let [a, b, c, d] = rows;
    let lanes = |row| <[T]>::as_chunks::<LANES>(row).0.iter();
    let (mut sums, mut at) = ([[0.0; LANES]; GROUP], 0);
    for ((((v, a), b), c), d) in chunks.iter().zip(lanes(a)).zip(lanes(b)).zip(lanes(c)).zip(lanes(d)) {
        for row in next {
            prefetch(row, at);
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
        let tail = row[vector.len() - rest.len()..].iter().zip(rest).map(|(&x, v)| x.into() * v);
        *total = sums.iter().sum::<f64>() + tail.sum::<f64>();
    }
    totals
}

#[inline(always)]
fn multiply_add<T: Value>(sums: &mut [f64; LANES], row: &[T; LANES], vector: &[f64; LANES]) {
    for lane in 0..LANES {
        sums[lane] += row[lane].into() * vector[lane];
    }
}

/// Adds each row, times its coefficient, to `sum`.
#[inline(always)]
pub(super) fn add_rows<T: Value>(sum: &mut [f64], [a, b, c, d]: [&[T]; GROUP], k: [f64; GROUP]) {
    for ((((sum, &a), &b), &c), &d) in sum.iter_mut().zip(a).zip(b).zip(c).zip(d) {
        *sum += (k[0] * a.into() + k[1] * b.into()) + (k[2] * c.into() + k[3] * d.into());
    }
}

/// Adds `scale * vector` to `sum`.
#[inline(always)]
pub(super) fn add_scaled(sum: &mut [f64], vector: &[f64], scale: f64) {
    for (sum, value) in sum.iter_mut().zip(vector) {
        *sum += scale * value;
    }
}
