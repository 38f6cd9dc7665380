//! The rows of a report.

use serde::Serialize;

use super::gauges::Gauges;
use crate::optimizers::kron::state::StepPath;

/// One parameter in a [`NysKronReport`](crate::NysKronReport).
#[derive(Debug, Clone, PartialEq, Serialize)]
#[non_exhaustive]
pub struct ParameterReport {
    /// Where it is in the model, such as `layers.0.weight`.
    pub path: String,
    /// Its shape.
    pub shape: Vec<usize>,
    /// Which update it gets.
    pub kind: ParameterKind,
    /// The number of top eigenvectors that it tracks, if its last step was a matrix's.
    pub tracked_rank: Option<usize>,
    /// The rank of that step's sketch.
    pub sketch_rank: Option<usize>,
    /// What ran its last step. It is `None` if that was before an upgrade, or another optimizer's.
    pub runs_on: Option<StepPath>,
    /// The steps that it has taken.
    pub steps: u64,
    /// The learning rate of the last, as a share of the highest so far.
    pub learning_rate_share: f64,
    /// Its figures.
    #[serde(flatten)]
    pub figures: StepFigures,
}

/// Which update a parameter gets. All take Adam's in their first step.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize)]
#[serde(rename_all = "lowercase")]
#[non_exhaustive]
pub enum ParameterKind {
    /// Adam in the gradients' top eigenvectors, with spectral clipping.
    Matrix,
    /// Adam's, for an embedding table: gradients touch few of its rows.
    Table,
    /// Adam's.
    Vector,
}

/// The figures of a parameter, or of a model, in a [`NysKronReport`](crate::NysKronReport).
#[derive(Debug, Clone, Copy, PartialEq, Serialize)]
#[non_exhaustive]
pub struct StepFigures {
    /// How much of plain Adam's update was added, from 0 to 1. It rises as gradients keep their direction.
    pub plain_share: f64,
    /// The share of the update's squared norm that the sketch clipped from its largest singular values.
    pub cut_share: f64,
    /// How much of the momentum comes back in the next gradient: 1 in a steady drift, 0 in noise, and less than 0 in a
    /// swing. It is `None` for a parameter that takes Adam's step.
    pub persistence: Option<f64>,
    /// The update's norm over the weights', without weight decay. A matrix's is an estimate, which errs on the
    /// high side. It is `None` for weights that are frozen, or all zero.
    pub update_size: Option<f64>,
    /// The bytes of state.
    pub state_bytes: usize,
    /// The gradients that were ignored as not finite, over the whole run.
    pub ignored_gradients: u64,
}

impl StepFigures {
    pub(super) fn new(gauges: Gauges, state_bytes: usize, ignored_gradients: u64) -> Self {
        Self {
            plain_share: gauges.plain_share(),
            cut_share: gauges.cut_share(),
            persistence: gauges.persistence(),
            update_size: gauges.update_size(),
            state_bytes,
            ignored_gradients,
        }
    }

    /// Those of several `rows` together.
    pub(super) fn of_all<'a>(rows: impl Iterator<Item = &'a (ParameterReport, Gauges)> + Clone) -> Self {
        let bytes = rows.clone().map(|(row, _)| row.figures.state_bytes).sum();
        let ignored = rows.clone().map(|(row, _)| row.figures.ignored_gradients).sum();
        Self::new(Gauges::of_all(rows.map(|&(_, gauges)| gauges)), bytes, ignored)
    }
}

impl ParameterReport {
    pub(super) fn weights(&self) -> usize {
        self.shape.iter().product()
    }
}
