//! The state of Burn's Adam and AdamW: reading it, and writing it.
//!
//! Their moments are running means, where ours are sums. A record does not hold the decays that relate the two, so
//! a state stays as it was read until a config comes.

use burn::optim::StateSink;
use burn::tensor::{DType, Tensor, TensorData};
use burn_pack::Scalar;
use nys_core::Result;

use crate::optimizers::kron::config::NysKronConfig;
use crate::optimizers::kron::fields::Fields;
use crate::optimizers::kron::machine::tensors::Tensors;
use crate::optimizers::kron::rounding::{is_half, widen, working_dtype};
use crate::optimizers::kron::rule::to_squares;
use crate::optimizers::kron::state::{Counts, NysKronState, decayed_count};

const STEPS: &str = "momentum.time";
const MEAN: &str = "momentum.moment_1";
const MEAN_SQUARE: &str = "momentum.moment_2";
const PEAK: &str = "momentum.max_moment_2";

/// Adam's state, or `None` if `fields` are another optimizer's.
pub(in crate::optimizers::kron) fn read(fields: &mut Fields) -> Result<Option<NysKronState>> {
    let Some(mean) = fields.optional_stack(MEAN)? else { return Ok(None) };
    let mut like_mean = |name| match fields.optional_stack(name)? {
        Some(found) if (found.dims(), found.dtype()) != (mean.dims(), mean.dtype()) => {
            Err(fields.damaged(name))
        }
        found => Ok(found),
    };
    let (mean_square, peaks) = (like_mean(MEAN_SQUARE)?, like_mean(PEAK)?);
    let mean_square = mean_square.ok_or_else(|| fields.damaged(MEAN_SQUARE))?;
    let counts = Counts { steps: fields.count(STEPS)?, momentum: None, squares: 0.0 };
    let mut state = NysKronState::of_adam(counts, mean, mean_square);
    (state.stored.extras.peaks, state.notes.holds_means) = (peaks, true);
    Ok(Some(state))
}

/// `state` with sums in place of Adam's means, if it holds those. They had the decays of `config`.
pub(in crate::optimizers::kron) fn with_sums(
    mut state: NysKronState,
    config: &NysKronConfig,
) -> NysKronState {
    if !std::mem::take(&mut state.notes.holds_means) {
        return state;
    }
    let (beta_1, beta_2, steps) = (config.momentum, config.beta_2, state.counts.steps);
    let (momentum_count, squares_count) = (decayed_count(beta_1, steps), decayed_count(beta_2, steps));
    state.counts = Counts { steps, momentum: Some(momentum_count), squares: squares_count };

    let dtype = state.momentum().dtype();
    let mut state = state.map(|tensor| widen(tensor, working_dtype(dtype)));
    let momentum = state.momentum().clone() / (1.0 - beta_1);
    let to_sum = |mean_square: Tensor<3>| {
        let squares = mean_square / (1.0 - beta_2);
        if !is_half(dtype) {
            return squares;
        }
        // Half precision loses small squares. A mean square is never far below the squared mean.
        squares.max_pair((momentum.clone() / momentum_count.max(1.0)).square() * squares_count)
    };
    let extras = &mut state.stored.extras;
    (extras.squares, extras.peaks) = (extras.squares.take().map(to_sum), extras.peaks.take().map(to_sum));
    state.stored.core.momentum = momentum;
    state
}

/// Writes `state` as that of an AdamW with the decays of `config`, for a parameter of `shape` and `dtype`.
pub(in crate::optimizers::kron) fn write(
    state: NysKronState,
    config: &NysKronConfig,
    (shape, dtype): (&[usize], DType),
    prefix: &str,
    out: &mut StateSink,
) {
    let state = with_sums(state, config).map(|tensor| widen(tensor, working_dtype(dtype)));
    let (momentum, steps) = (state.momentum().clone(), state.counts.steps);
    let counts @ [momentum_count, squares_count] =
        [state.counts.momentum_or_guess(config.momentum), state.counts.squares];
    let from_margins = || {
        let stages = state.stored.stages.as_ref()?;
        Some(to_squares(
            &&Tensors::like(&momentum),
            counts,
            [&stages.whole_short, &stages.whole_long],
            &momentum,
        ))
    };
    let squares = state.stored.extras.squares.clone().or_else(from_margins);

    out.push_scalar(prefix, STEPS, Scalar::UInt(steps));
    for (name, sum, count, beta) in [
        (MEAN, Some(momentum.clone()), momentum_count, config.momentum),
        (MEAN_SQUARE, squares, squares_count, config.beta_2),
        (PEAK, state.stored.extras.peaks.clone(), squares_count, config.beta_2),
    ] {
        let Some(sum) = sum else { continue };
        // AdamW divides each moment by this share, to correct for its start at zero.
        let share = 1.0 - beta.powf(steps as f64);
        let factor = if count > 0.0 { share / count } else { 0.0 };
        let (bytes, ..) = (sum * factor).into_data().convert_dtype(dtype).into_parts();
        out.push_tensor(prefix, name, TensorData::from_bytes(bytes, shape.to_vec(), dtype));
    }
}
