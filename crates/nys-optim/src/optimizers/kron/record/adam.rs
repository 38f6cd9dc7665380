//! The state of Burn's Adam and AdamW: reading it, and writing it.
//!
//! Their moments are running means, where ours are sums. A record does not hold the decays that relate the two, so
//! a state stays as it was read until a config comes.

use burn::optim::StateSink;
use burn::tensor::{DType, Tensor, TensorData};
use burn_pack::Scalar;
use nys_core::Result;
use nys_kernels::{Stored, Tensors, is_half, working_dtype};

use super::fields::Fields;
use crate::optimizers::kron::config::NysKronConfig;
use crate::optimizers::kron::plan::{Counts, decayed_count};
use crate::optimizers::kron::stages::factored::expand;
use crate::optimizers::kron::stages::field::Sign;
use crate::optimizers::kron::state::NysKronState;

const STEPS: &str = "momentum.time";
const MEAN: &str = "momentum.moment_1";
pub(super) const MEAN_SQUARE: &str = "momentum.moment_2";
const MAXIMUM: &str = "momentum.max_moment_2";

/// Adam's state, or `None` if `fields` are another optimizer's.
pub(super) fn read(fields: &mut Fields) -> Result<Option<NysKronState>> {
    let Some(mean) = fields.optional_stack(MEAN, Sign::Any)? else { return Ok(None) };
    let mut like_mean = |name| match fields.optional_stack(name, Sign::NonNegative)? {
        Some(found) if (found.dims(), found.dtype()) != (mean.dims(), mean.dtype()) => {
            Err(fields.damaged(name))
        }
        found => Ok(found),
    };
    let (mean_square, maximum) = (like_mean(MEAN_SQUARE)?, like_mean(MAXIMUM)?);
    let mean_square = mean_square.ok_or_else(|| fields.damaged(MEAN_SQUARE))?;
    let counts = Counts { steps: fields.count(STEPS)?, momentum: None, second_moment: 0.0 };
    let mut state = NysKronState::of_adam(counts, mean, mean_square);
    (state.stages.adam.maximum, state.notes.holds_means) = (maximum.map(Stored::from), true);
    Ok(Some(state))
}

/// `state` with sums in place of Adam's means, if it holds those. They had the decays of `config`.
pub fn with_sums(mut state: NysKronState, config: &NysKronConfig) -> NysKronState {
    if !std::mem::take(&mut state.notes.holds_means) {
        return state;
    }
    let (beta_1, beta_2, steps) = (config.momentum, config.beta_2, state.counts.steps);
    let (momentum_count, second_moment_count) = (decayed_count(beta_1, steps), decayed_count(beta_2, steps));
    state.counts = Counts { steps, momentum: Some(momentum_count), second_moment: second_moment_count };

    let dtype = state.stages.momentum.sum.dtype();
    let mut stages = state.tensors(working_dtype(dtype));
    let momentum = stages.momentum.sum / (1.0 - beta_1);
    let to_sum = |mean_square: Tensor<3>| {
        let sum = mean_square / (1.0 - beta_2);
        if !is_half(dtype) {
            return sum;
        }
        // Half precision loses small squares. A mean square is never far below the squared mean.
        sum.max_pair((momentum.clone() / momentum_count.max(1.0)).square() * second_moment_count)
    };
    (stages.adam.second_moment, stages.adam.maximum) =
        (stages.adam.second_moment.map(to_sum), stages.adam.maximum.map(to_sum));
    stages.momentum.sum = momentum;
    NysKronState { stages: stages.map(|_, tensor| Stored::from(tensor)), ..state }
}

/// Writes `state` as that of an AdamW with the decays of `config`, for a parameter of `shape` and `dtype`.
pub fn write(
    state: NysKronState,
    config: &NysKronConfig,
    (shape, dtype): (&[usize], DType),
    prefix: &str,
    out: &mut StateSink,
) {
    let state = with_sums(state, config);
    let (stages, steps) = (state.tensors(working_dtype(dtype)), state.counts.steps);
    let momentum = stages.momentum.sum;
    let counts @ [momentum_count, second_moment_count] =
        [state.counts.momentum_or_guess(config.momentum), state.counts.second_moment];
    let from_factors = || {
        let stage = stages.matrix?.rotated_adam;
        Some(expand(
            &&Tensors::like(&momentum),
            counts,
            [&stage.gradient_short, &stage.gradient_long],
            &momentum,
        ))
    };
    let second_moment = stages.adam.second_moment.or_else(from_factors);

    out.push_scalar(prefix, STEPS, Scalar::UInt(steps));
    for (name, sum, count, beta) in [
        (MEAN, Some(momentum.clone()), momentum_count, config.momentum),
        (MEAN_SQUARE, second_moment, second_moment_count, config.beta_2),
        (MAXIMUM, stages.adam.maximum, second_moment_count, config.beta_2),
    ] {
        let Some(sum) = sum else { continue };
        // AdamW divides each moment by this share, to correct for its start at zero.
        let share = 1.0 - beta.powf(steps as f64);
        let factor = if count > 0.0 { share / count } else { 0.0 };
        let (bytes, ..) = (sum * factor).into_data().convert_dtype(dtype).into_parts();
        out.push_tensor(prefix, name, TensorData::from_bytes(bytes, shape.to_vec(), dtype));
    }
}
