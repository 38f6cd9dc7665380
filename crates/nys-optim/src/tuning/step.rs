//! What the automatic steps of `NysSgd` and `NysSvrg` share.
//!
//! Each starts from the reciprocal of the smoothness, and is halved whenever its work had to be undone.

use burn::tensor::Tensor;
use nys_core::{Preconditioner, Result, Seed};
use serde::{Deserialize, Serialize};

use crate::whole_model::objective::{Objective, Sample};
use crate::whole_model::penalised::PenalisedObjective;

/// Enough for the smoothness to within a few percent.
const POWER_ITERATIONS: usize = 10;

/// The largest preconditioned curvature of `batch`: its reciprocal is a stable step.
pub(crate) fn smoothness<O: Objective>(
    preconditioner: Option<&Preconditioner>,
    problem: &PenalisedObjective<O>,
    weights: &Tensor<1>,
    batch: &O::Batch,
    seed: Seed,
) -> Result<f64> {
    let Some(inverse) = preconditioner else { return Ok(1.0) };
    let mut curvature = problem.curvature(weights, Sample::Batch(batch), seed, true)?;
    let of_batch = inverse.smoothness(&mut curvature, 0.0, POWER_ITERATIONS)?;
    // A batch may happen to be flat. Along the sketch's top direction the data set is not.
    let of_sketch = inverse.sketch().eigenvalues().first().map_or(1.0, |top| top / (top + inverse.damping()));
    Ok(of_batch.max(of_sketch).max(f64::from(f32::EPSILON)))
}

/// How many times the automatic step is halved.
#[derive(Debug, Clone, Copy, Default, Serialize, Deserialize)]
#[serde(transparent)]
pub(crate) struct Halvings(f64);

impl Halvings {
    /// What the step is multiplied by.
    pub fn factor(self) -> f64 {
        0.5f64.powf(self.0)
    }

    pub fn halve(&mut self) {
        self.0 += 1.0;
    }

    /// Takes back this `share` of one halving, after work that went well.
    pub fn recover(&mut self, share: f64) {
        self.0 = (self.0 - share).max(0.0);
    }
}
