//! The RBF kernel, as features: a row's closeness to each training row.
//!
//! A linear model on these, with its plain l2 penalty, is the kernel logistic regression of the
//! paper's appendix.

use serde::{Deserialize, Serialize};

use crate::api::dataset::Dataset;
use crate::api::error::{Error, Result};
use crate::problem::columns::Columns;
use crate::problem::features::matrix::Features;
use crate::problem::features::scaling::Scaling;

/// Training rows handled at once, each as a dense vector.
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
        let mut kernel = Self { gamma, centres: Vec::new(), deviations: Vec::new(), ridge: None };
        if standardize {
            let (compact, in_use) = Columns::compact(data.features());
            let scaling = Scaling::of(&compact.on_host()?, |row| data.sample_weight(row), false)?;
            kernel.deviations = in_use.iter().map(|index| index as u32).zip(scaling.deviations).collect();
        }
        Ok(kernel)
    }

    /// A row in the centres' units.
    pub fn scaled_row(&self, features: &Features, row: usize) -> Result<Vec<(u32, f64)>> {
        let scaled = |(index, value): (usize, f64)| (index as u32, value / self.deviation(index));
        Ok(features.row(row)?.into_iter().map(scaled).collect())
    }

    fn deviation(&self, index: usize) -> f64 {
        let place = self.deviations.binary_search_by_key(&index, |&(index, _)| index as usize);
        place.map_or(1.0, |place| self.deviations[place].1)
    }

    /// `[rows, centres]`.
    pub fn features(&self, features: &Features) -> Result<Features> {
        let count = self.centres.len();
        let mut matrix = vec![0.0f32; features.rows() * count];
        self.visit(features, |row, centre, closeness| matrix[row * count + centre] = closeness as f32)?;
        Features::dense(matrix, count)
    }

    /// Calls `each` with every row, centre and their closeness, without holding them all.
    pub fn visit(&self, features: &Features, mut each: impl FnMut(usize, usize, f64)) -> Result<()> {
        let (mut features, in_use) = Columns::compact(features);
        if !self.deviations.is_empty() {
            let deviations = in_use.iter().map(|index| self.deviation(index)).collect();
            features = Scaling::by(deviations).apply(&features.on_host()?)?;
        }
        let (columns, norms) = (features.columns(), features.row_norms()?);
        for (start, centres) in (0..).step_by(CHUNK).zip(self.centres.chunks(CHUNK)) {
            let mut vectors = vec![0.0; centres.len() * columns];
            for (vector, centre) in vectors.chunks_mut(columns).zip(centres) {
                let shared =
                    centre.iter().filter_map(|&(index, value)| Some((in_use.place(index as usize)?, value)));
                shared.for_each(|(place, value)| vector[place] = value);
            }
            let sizes: Vec<f64> =
                centres.iter().map(|centre| centre.iter().map(|(_, x)| x * x).sum()).collect();
            for (row, scores) in features.scores(&vectors)?.chunks(centres.len()).enumerate() {
                for (i, score) in scores.iter().enumerate() {
                    let distance = (norms[row] + sizes[i] - 2.0 * score).max(0.0);
                    // Rounded as the fit stores it, so that predictions see the same features.
                    each(row, start + i, f64::from((-self.gamma * distance).exp() as f32));
                }
            }
        }
        Ok(())
    }
}
