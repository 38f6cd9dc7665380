//! Squared distances from rows to a few landmarks, whether those are dense, sparse or a table's mixture.

use std::collections::HashMap;

use faer::linalg::matmul::matmul;
use faer::{Accum, Mat, MatMut, Par};
use nys_core::internal::simd::vectorised;

/// A column goes into a matrix product if at least one landmark in this many has an entry there. A product's entry
/// costs about this many times less than a scattered one.
const DENSE_FROM: usize = 6;
/// Rough nanoseconds on two cores, for a distance with its exponential, and for each dense column in it.
const DISTANCE_COST: f64 = 1.0;
const DENSE_COST: f64 = 0.05;

/// A row's entries that are not zero, each after its column.
pub(crate) type Entries = Vec<(u32, f64)>;

enum Column {
    /// Its place among the dense ones.
    Dense(usize),
    /// The landmarks that have an entry there, each with it.
    Sparse(Entries),
}

pub(crate) struct Distances {
    columns: HashMap<u32, Column, foldhash::fast::RandomState>,
    /// The landmarks' mean in each dense column. Taken out, it costs a column that is far from zero no digits.
    means: Vec<f64>,
    /// `[landmarks, dense columns]`, less the means.
    dense: Mat<f64>,
    /// Each landmark's squared length, less the means.
    lengths: Vec<f64>,
}

impl Distances {
    pub fn new(landmarks: &[Entries]) -> Self {
        let mut by_column: std::collections::BTreeMap<u32, Entries> = Default::default();
        for (landmark, entries) in (0..).zip(landmarks) {
            entries
                .iter()
                .for_each(|&(column, value)| by_column.entry(column).or_default().push((landmark, value)));
        }
        let (count, mut means) = (landmarks.len(), Vec::new());
        let place = |(column, entries): (u32, Entries)| {
            if entries.len() * DENSE_FROM < count {
                return (column, Column::Sparse(entries));
            }
            means.push(entries.iter().map(|(_, value)| value / count as f64).sum());
            (column, Column::Dense(means.len() - 1))
        };
        let columns = by_column.into_iter().map(place).collect();
        let mut distances = Self { columns, means, dense: Mat::new(), lengths: Vec::new() };
        let (dense, lengths) = distances.centred(landmarks);
        (distances.dense, distances.lengths) = (dense.transpose().to_owned(), lengths);
        distances
    }

    /// Rough nanoseconds for one distance.
    pub fn cost(&self) -> f64 {
        DISTANCE_COST + DENSE_COST * self.means.len() as f64
    }

    /// The dense columns of `rows` less the means, `[dense columns, rows]`, and each row's squared length then.
    fn centred(&self, rows: &[Entries]) -> (Mat<f64>, Vec<f64>) {
        let mut dense = Mat::from_fn(self.means.len(), rows.len(), |place, _| -self.means[place]);
        let length = |(row, entries): (usize, &Entries)| {
            let (own, mut others) = (dense.col_as_slice_mut(row), 0.0);
            for (column, value) in entries {
                match self.columns.get(column) {
                    Some(&Column::Dense(place)) => own[place] += value,
                    _ => others += value * value,
                }
            }
            others + own.iter().map(|value| value * value).sum::<f64>()
        };
        let lengths = rows.iter().enumerate().map(length).collect();
        (dense, lengths)
    }

    /// `[rows, landmarks]`. One that overflows is infinite.
    pub fn from(&self, rows: &[Entries]) -> Vec<f64> {
        let (count, (dense, lengths)) = (self.lengths.len(), self.centred(rows));
        let mut all = vec![0.0; rows.len() * count];
        let products = MatMut::from_column_major_slice_mut(&mut all, count, rows.len());
        matmul(products, Accum::Add, &self.dense, &dense, 1.0, Par::Seq);
        for ((products, entries), length) in all.chunks_mut(count).zip(rows).zip(lengths) {
            for (column, value) in entries {
                let Some(Column::Sparse(landmarks)) = self.columns.get(column) else { continue };
                landmarks.iter().for_each(|&(landmark, own)| products[landmark as usize] += value * own);
            }
            vectorised(
                #[inline(always)]
                || {
                    for (product, own) in products.iter_mut().zip(&self.lengths) {
                        let distance = length + own - 2.0 * *product;
                        *product = if distance.is_nan() { f64::INFINITY } else { distance.max(0.0) };
                    }
                },
            );
        }
        all
    }
}
