//! Migrating a state of format 1.
//!
//! That format's matrices had no second moment. It is estimated from its sketches of the raw gradients, as a
//! row's share times a column's (Adafactor's estimate), and new gradients soon outweigh the estimate.

use burn::tensor::Tensor;
use nys_core::Result;

use super::fields::Fields;
use crate::optimizers::kron::constants::TINY;
use crate::optimizers::kron::plan::{Counts, Role};
use crate::optimizers::kron::stages::field::Sign::{Any, NonNegative};
use crate::optimizers::kron::state::NysKronState;

/// Format 1's decay of a vector's squared gradients.
const VECTOR_DECAY: f64 = 0.99;
/// Its default decay of the sketches, and its steps between their updates.
const SKETCH_DECAY: f64 = 0.95;
const OBSERVED_EVERY: f64 = 4.0;
/// Its momentum over the mean gradient, at its default decay of 0.9.
const MOMENTUM_COUNT: f64 = 9.0;
/// The estimate counts as at most this many gradients.
const ESTIMATE_COUNT: f64 = 10.0;

pub(super) fn read(fields: &mut Fields) -> Result<NysKronState> {
    let steps = fields.count("steps")?;
    let momentum: Tensor<2> = fields.tensor("momentum", Any, [None, None])?;
    let [rows, columns] = momentum.dims();
    let whole = [Some(rows), Some(columns)];
    let remainder = fields.optional_tensor("remainder", Any, whole)?.map(|matrix| matrix.unsqueeze().into());
    let momentum: Tensor<3> = momentum.unsqueeze();
    let state = |role, second_moment, count| {
        let counts = Counts { steps, momentum: None, second_moment: count };
        let mut state = NysKronState::of_adam(counts, momentum.clone(), second_moment);
        state.stages.legacy.remainder = remainder;
        NysKronState { role, ..state }
    };
    if rows == 1 {
        let second_moment = fields.tensor("energy", NonNegative, whole)?.unsqueeze() / (1.0 - VECTOR_DECAY);
        let count = (1.0 - VECTOR_DECAY.powf(steps as f64)) / (1.0 - VECTOR_DECAY);
        return Ok(state(Role::Plain, second_moment, count));
    }

    let trace: Tensor<3> = fields.tensor("trace", NonNegative, [Some(1), Some(1)])?.unsqueeze();
    let row_shares = shares(fields, "rows", rows, &trace)?;
    let column_shares = shares(fields, "columns", columns, &trace)?;
    let observations = (steps as f64 / OBSERVED_EVERY).ceil() + 1.0;
    let mean_squared_norm = trace / (1.0 - SKETCH_DECAY.powf(observations));
    let estimate = row_shares.transpose() * column_shares * mean_squared_norm;
    // A mean square is never below the squared mean.
    let estimate = estimate.max_pair((momentum.clone() / MOMENTUM_COUNT).square());
    let count = ESTIMATE_COUNT.min(steps as f64);
    Ok(state(Role::Matrix, estimate * count, count))
}

/// The share of the trace on each entry of one side's diagonal, `[1, 1, side]`.
fn shares(fields: &mut Fields, name: &str, side: usize, trace: &Tensor<3>) -> Result<Tensor<3>> {
    let basis: Tensor<3> = fields.tensor(&format!("{name}.basis"), Any, [None, Some(side)])?.unsqueeze();
    let rank = Some(basis.dims()[1]);
    let products: Tensor<3> =
        fields.tensor(&format!("{name}.products"), Any, [rank, Some(side)])?.unsqueeze();

    let sketched = (basis * products).sum_dim(1).clamp_min(0.0) / trace.clone().clamp_min(TINY);
    let left_out = (-sketched.clone().sum_dim(2) + 1.0).clamp_min(0.0);
    Ok(sketched + left_out / side as f64)
}
