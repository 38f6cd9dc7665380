//! The inner loops over one sparse row.

use super::entries::Index;
use crate::data::features::simd::{LINE, Value, prefetch};

/// A row's entries.
#[derive(Clone, Copy)]
pub(super) struct Row<'a, I, V> {
    indices: &'a [I],
    values: &'a [V],
    columns: usize,
}

#[allow(unsafe_code, reason = "bounds checks are a third of these loops")]
impl<'a, I: Index, V: Value> Row<'a, I, V> {
    /// # Safety
    /// Every index must be below `columns`.
    #[inline(always)]
    pub unsafe fn new(indices: &'a [I], values: &'a [V], columns: usize) -> Self {
        Self { indices, values, columns }
    }

    /// The inner product with `vector`, in sums that do not wait for each other.
    #[inline(always)]
    pub fn dot(self, vector: &[f64]) -> f64 {
        assert_eq!(vector.len(), self.columns);
        // SAFETY: every index is below `columns`.
        let term = |index: I, value: V| value.into() * unsafe { *vector.get_unchecked(index.get()) };
        let ((indices, last_indices), (values, last_values)) =
            (self.indices.as_chunks(), self.values.as_chunks());
        let mut sums = [0.0; 4];
        for (&[a, b, c, d], &[w, x, y, z]) in indices.iter().zip(values) {
            sums = [sums[0] + term(a, w), sums[1] + term(b, x), sums[2] + term(c, y), sums[3] + term(d, z)];
        }
        let mut rest = 0.0;
        for (&index, &value) in last_indices.iter().zip(last_values) {
            rest += term(index, value);
        }
        (sums[0] + sums[1]) + (sums[2] + sums[3]) + rest
    }

    /// Adds the row, so many `times`, to `sum`.
    #[inline(always)]
    pub fn add_to(self, sum: &mut [f64], times: f64) {
        assert_eq!(sum.len(), self.columns);
        if times != 0.0 {
            for (&index, &value) in self.indices.iter().zip(self.values) {
                // SAFETY: every index is below `columns`.
                *unsafe { sum.get_unchecked_mut(index.get()) } += times * value.into();
            }
        }
    }

    /// Asks for the entries to be brought into the cache.
    #[inline(always)]
    pub fn fetch(self) {
        (0..self.indices.len()).step_by(LINE / size_of::<I>()).for_each(|at| prefetch(self.indices, at));
        if let Some(in_a_line) = LINE.checked_div(size_of::<V>()) {
            (0..self.values.len()).step_by(in_a_line).for_each(|at| prefetch(self.values, at));
        }
    }
}
