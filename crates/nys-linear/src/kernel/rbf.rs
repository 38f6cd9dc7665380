//! The RBF kernel, as features: a row's closeness to each training row.
//!
//! A linear model on these, with its plain l2 penalty, is the kernel logistic regression of the
//! paper's appendix.

use serde::{Deserialize, Serialize};

use super::categories::Categories;
use crate::data::columns::Columns;
use crate::data::dataset::Dataset;
use crate::data::distances::{Distances, Entries};
use crate::data::features::matrix::Features;
use crate::data::features::scaling::Scaling;
use crate::error::{Error, Result};

/// Rows whose distances are calculated at once.
const CHUNK: usize = 64;

/// `exp(-gamma |x - centre|^2)` for each centre.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub(crate) struct Kernel {
    pub gamma: f64,
    /// Each training row's, or landmark's, non-zero entries, as index and value.
    pub centres: Vec<Vec<(u32, f64)>>,
    /// For standardised columns: each index, rising, and what its values are divided by. The centres already are.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub deviations: Vec<(u32, f64)>,
    /// Only if the centres are landmarks: what is added to the diagonal of their matrix in the penalty.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub ridge: Option<f64>,
    /// The columns that count in a distance, rising: those that vary among the training rows. Before format 5, all do.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub varying: Option<Vec<u32>>,
}

impl Kernel {
    pub fn new(gamma: f64, data: &Dataset, standardize: bool, budget: u64) -> Result<Self> {
        let features = data.features();
        let rows = features.rows();
        let needed = 4 * (rows as u64).pow(2);
        if needed > budget {
            return Err(Error::Data(format!(
                "the kernel matrix of {rows} rows needs {needed} bytes, over the budget of {budget}: \
                 use landmarks or fewer rows, or raise `memory_budget`"
            )));
        }
        let mut kernel = Self::without_centres(gamma, data, standardize)?;
        kernel.centres = (0..rows).map(|row| kernel.scaled_row(features, row)).collect::<Result<_>>()?;
        Ok(kernel)
    }

    pub fn without_centres(gamma: f64, data: &Dataset, standardize: bool) -> Result<Self> {
        let (compact, in_use) = Columns::compact(data.features());
        let (compact, indices) = (compact.on_host()?, || in_use.iter().map(|index| index as u32));
        let varies = indices().zip(varying_columns(&compact, data)?);
        let varying = Some(varies.filter_map(|(index, varies)| varies.then_some(index)).collect());
        let mut kernel = Self { gamma, centres: Vec::new(), deviations: Vec::new(), ridge: None, varying };
        if standardize {
            let scaling = Scaling::of(&compact, |row| data.sample_weight(row), false)?;
            kernel.deviations = indices().zip(scaling.deviations).collect();
        }
        Ok(kernel)
    }

    /// A row's entries that count, in the centres' units.
    pub fn scaled_row(&self, features: &Features, row: usize) -> Result<Entries> {
        let counts = |&(index, _): &(usize, f64)| {
            self.varying.as_ref().is_none_or(|varying| holds(varying, index as u32))
        };
        let scaled = |(index, value): (usize, f64)| (index as u32, value / self.deviation(index));
        Ok(features.row(row)?.into_iter().filter(counts).map(scaled).collect())
    }

    fn deviation(&self, index: usize) -> f64 {
        let place = self.deviations.binary_search_by_key(&index, |&(index, _)| index as usize);
        place.map_or(1.0, |place| self.deviations[place].1)
    }

    /// `[rows, centres]`.
    pub fn features(&self, features: &Features) -> Result<Features> {
        let count = self.centres.len();
        let mut matrix = vec![0.0f32; features.rows() * count];
        self.visit(features, &Categories::default(), |row, centre, closeness| {
            matrix[row * count + centre] = closeness as f32
        })?;
        Features::dense(matrix, count)
    }

    /// Calls `each` with every row, centre and their closeness, without holding them all.
    pub fn visit(
        &self,
        features: &Features,
        categories: &Categories,
        mut each: impl FnMut(usize, usize, f64),
    ) -> Result<()> {
        let (features, centres) = (features.on_host()?, Distances::new(&self.centres));
        for first in (0..features.rows()).step_by(CHUNK) {
            let rows = (first..features.rows().min(first + CHUNK)).map(|row| self.scaled_row(&features, row));
            let rows = rows.collect::<Result<Vec<Entries>>>()?;
            let mut distances = centres.from(&rows);
            categories.allow_for_unseen(&rows, &mut distances);
            for (row, distances) in (first..).zip(distances.chunks(self.centres.len())) {
                for (centre, distance) in distances.iter().enumerate() {
                    // Rounded as the fit stores it, so that predictions see the same features.
                    each(row, centre, f64::from((-self.gamma * distance).exp() as f32));
                }
            }
        }
        Ok(())
    }
}

/// Whether the rising `columns` hold `index`. Most often they are all columns.
fn holds(columns: &[u32], index: u32) -> bool {
    columns.get(index as usize) == Some(&index) || columns.binary_search(&index).is_ok()
}

/// Whether each column of `features` has two values among the rows that have a weight in `data`.
fn varying_columns(features: &Features, data: &Dataset) -> Result<Vec<bool>> {
    // Each column's first value that is not zero, and the rows that have it.
    let (mut firsts, mut rows) = (vec![(0.0, 0); features.columns()], 0);
    for row in (0..features.rows()).filter(|&row| data.sample_weight(row) > 0.0) {
        rows += 1;
        for (column, value) in features.row(row)? {
            let (first, count) = &mut firsts[column];
            *first = if *count == 0 { value } else { *first };
            *count += usize::from(value == *first);
        }
    }
    Ok(firsts.into_iter().map(|(_, count)| count != 0 && count != rows).collect())
}
