//! The RBF kernel, as features: a row's closeness to each training row.
//!
//! A linear model on these, with its plain l2 penalty, is the kernel logistic regression of the
//! paper's appendix.

use serde::{Deserialize, Serialize};

use crate::error::{Error, Result};
use crate::features::matrix::Features;
use crate::features::sweep::{RowRun, Rows, Sweep};

/// Training rows handled at once, each as a dense vector.
const CHUNK: usize = 64;

/// `exp(-gamma |x - centre|^2)` for each centre.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub(crate) struct Kernel {
    pub gamma: f64,
    /// Each training row's non-zero entries, as index and value.
    pub centres: Vec<Vec<(u32, f64)>>,
}

impl Kernel {
    pub fn new(gamma: f64, features: &Features, budget: u64) -> Result<Self> {
        let rows = features.rows();
        let needed = 4 * (rows as u64).pow(2);
        if needed > budget {
            return Err(Error::Data(format!(
                "the kernel matrix of {rows} rows needs {needed} bytes, over the budget of {budget}: \
                 use fewer rows, or raise `memory_budget`"
            )));
        }
        let mut centres = Vec::with_capacity(rows);
        for start in (0..rows).step_by(CHUNK) {
            // A coefficient of one for each row's own output copies the rows out of any storage.
            let span = start..rows.min(start + CHUNK);
            let count = span.len();
            let sweep =
                Sweep { rows: Rows::Range(span), vectors: &[], inputs: 0, outputs: count, allows_f32: false };
            let copies = features.sweep(&sweep, &mut [], &|run: RowRun| {
                run.coefficients.fill(0.0);
                run.rows
                    .iter()
                    .zip(run.coefficients.chunks_mut(count))
                    .for_each(|(row, own)| own[row - start] = 1.0);
                0.0
            })?;
            let entries =
                |row: &[f64]| (0..).zip(row.iter().copied()).filter(|(_, value)| *value != 0.0).collect();
            centres.extend(copies.vectors.chunks(features.columns()).map(entries));
        }
        Ok(Self { gamma, centres })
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
        let (columns, norms) = (features.columns(), features.row_norms()?);
        for (start, centres) in (0..).step_by(CHUNK).zip(self.centres.chunks(CHUNK)) {
            let mut vectors = vec![0.0; centres.len() * columns];
            for (vector, centre) in vectors.chunks_mut(columns).zip(centres) {
                let shared = centre.iter().filter(|(index, _)| (*index as usize) < columns);
                shared.for_each(|&(index, value)| vector[index as usize] = value);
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
