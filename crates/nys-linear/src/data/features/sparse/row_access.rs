//! Sparse rows, one at a time.

use faer::Mat;

use super::entries::Index;
use super::matrix::Sparse;
use crate::data::features::row_access::RowAccess;
use crate::data::features::simd::Value;

/// Rough nanoseconds of one core in a Gram matrix: for each row, and for each pair of its entries.
const GRAM_ROW_COST: f64 = 20.0;
const GRAM_PAIR_COST: f64 = 0.7;

impl<I: Index, V: Value> RowAccess for Sparse<I, V> {
    fn gram(&self, rows: &[(usize, f64)], _allows_f32: bool) -> Mat<f64> {
        let ones = self.columns();
        let mut total = Mat::zeros(ones + 1, ones + 1);
        for &(row, weight) in rows {
            let (indices, values) = self.slot(self.layout.slot_of(row));
            for (first, (index, &value)) in indices.iter().zip(values).enumerate() {
                let (column, scale) = (total.col_as_slice_mut(index.get()), weight * value.into());
                for (other, &value) in indices[first..].iter().zip(&values[first..]) {
                    column[other.get()] += scale * value.into();
                }
                column[ones] += scale;
            }
            total[(ones, ones)] += weight;
        }
        total
    }

    fn gram_cost(&self, _allows_f32: bool) -> f64 {
        GRAM_ROW_COST + GRAM_PAIR_COST * self.mean_pairs
    }

    fn descend(&self, order: &[usize], weights: &mut [f64], step: &mut dyn FnMut(usize, f64) -> f64) {
        let rows: Vec<_> = order.iter().map(|&row| self.row(self.layout.slot_of(row))).collect();
        for (at, &entries) in rows.iter().enumerate() {
            // Rows come in random order, which the CPU cannot foresee.
            if let Some(next) = rows.get(at + 1) {
                next.fetch();
            }
            let times = step(at, entries.dot(weights));
            entries.add_to(weights, times);
        }
    }
}
