//! The columns that matter, so that cost follows the data and not its largest index.

use serde::{Deserialize, Serialize};

use crate::data::features::matrix::Features;

/// Some or all of a matrix's columns.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub(crate) struct Columns {
    /// How many the whole matrix has.
    pub total: usize,
    /// Those in use, rising; `None` for all.
    used: Option<Vec<u32>>,
}

impl Columns {
    pub fn all(total: usize) -> Self {
        Self { total, used: None }
    }

    /// `features` without their empty columns if those are most, and the columns that are left.
    pub fn compact(features: &Features) -> (Features, Self) {
        let (compact, used) = features.compacted().unzip();
        (compact.unwrap_or_else(|| features.clone()), Self { total: features.columns(), used })
    }

    /// How many are in use.
    pub fn count(&self) -> usize {
        self.used.as_ref().map_or(self.total, Vec::len)
    }

    /// Those in use, rising.
    pub fn iter(&self) -> impl Iterator<Item = usize> {
        (0..self.count()).map(|place| self.used.as_ref().map_or(place, |used| used[place] as usize))
    }

    /// Where `column` stands among those in use, if it is one.
    pub fn place(&self, column: usize) -> Option<usize> {
        match &self.used {
            Some(used) => used.binary_search_by(|&other| (other as usize).cmp(&column)).ok(),
            None => (column < self.total).then_some(column),
        }
    }

    /// Whether a file's columns can be these.
    pub fn is_valid(&self) -> bool {
        let rises = self.used.as_ref().is_none_or(|used| {
            used.is_sorted_by(|a, b| a < b) && used.last().is_some_and(|&last| (last as usize) < self.total)
        });
        rises && (1..=Features::MAX_COLUMNS).contains(&self.total)
    }
}
