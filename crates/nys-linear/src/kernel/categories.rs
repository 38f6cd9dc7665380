//! Scoring a row whose category no training row had.
//!
//! Such a row has none of its column's indicators. That is half as far from every centre as another category is, and like
//! no training row. So it gets the mean of the scores that it would have with each category, by their shares of the centres.

use std::collections::HashMap;
use std::ops::Range;

use crate::data::distances::Entries;
use crate::data::encoding::Encoding;

/// For each column of categories: its features, and what a row without any of them adds to each centre's squared distance.
#[derive(Default)]
pub(crate) struct Categories(Vec<(Range<u32>, Vec<f64>)>);

impl Categories {
    /// Those of a kernel with this `gamma` and these `centres`, on a table with this `encoding`.
    pub fn new(encoding: &Encoding, gamma: f64, centres: &[Entries]) -> Self {
        let corrections = |features: Range<u32>| {
            let categories: Vec<Option<u32>> =
                centres.iter().map(|centre| category(centre, &features)).collect();
            let mut counts: HashMap<u32, f64> = HashMap::new();
            categories.iter().flatten().for_each(|&own| *counts.entry(own).or_default() += 1.0);
            let correction = |own: u32| {
                // The same category is at a squared distance of 0, any other at 2, and none at 1.
                let share = counts[&own] / centres.len() as f64;
                -(share + (1.0 - share) * (-2.0 * gamma).exp()).ln() / gamma - 1.0
            };
            (features, categories.into_iter().map(|own| own.map_or(0.0, correction)).collect())
        };
        Self(encoding.indicators().map(corrections).collect())
    }

    /// Corrects the squared `distances` of `rows` from the centres, `[rows, centres]`.
    pub fn allow_for_unseen(&self, rows: &[Entries], distances: &mut [f64]) {
        for (features, corrections) in &self.0 {
            for (row, distances) in rows.iter().zip(distances.chunks_mut(corrections.len())) {
                if category(row, features).is_none() {
                    distances
                        .iter_mut()
                        .zip(corrections)
                        .for_each(|(distance, more)| *distance = (*distance + more).max(0.0));
                }
            }
        }
    }
}

/// The one of `features` that `row` has.
fn category(row: &Entries, features: &Range<u32>) -> Option<u32> {
    row.iter().map(|&(feature, _)| feature).find(|feature| features.contains(feature))
}
