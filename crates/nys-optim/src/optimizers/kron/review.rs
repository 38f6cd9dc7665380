//! A parameter's review: the one place where NysKron waits for the device.
//!
//! It decides whether a matrix is a table, refreshes its sketches, and finds how many gradients were ignored.
//! Its numbers are posted at the end of one step, and applied at the start of the next. Nothing changes the
//! state in between, so the delay changes no result.

use burn::tensor::Tensor;
use nys_core::internal::products::long_matmul;
use nys_core::{Result, Seed, Space};

use super::config::NysKronConfig;
use super::factor::{Factor, GROWN_RANK};
use super::mailbox::Mailbox;
use super::shape::Stack;
use super::state::{NysKronState, Posted, Review, Whitening};

/// A matrix is a table if a gradient touches less than this share of its rows. Dead units alone seldom
/// take a layer so low.
const FEW_ROWS: f64 = 0.25;
/// It is one too if the rows that one gradient touches are, on average, touched by less than this share
/// of the others.
const SELDOM: f64 = 0.5;

/// Posts what a review must read: the count of ignored gradients, the rows' activity, and each sketch's Gram
/// matrices.
pub(super) fn post(state: &NysKronState, mailbox: &Mailbox) -> Posted {
    let factors = state.whitening.iter().flat_map(|whitening| [&whitening.rows, &whitening.columns]);
    let stacks: Vec<Tensor<3>> = factors.map(Factor::stacked).collect();
    let mut wanted = vec![state.ignored.clone().reshape([1, 1, 1]), state.activity.clone()];
    wanted.extend(stacks.iter().map(|stacked| long_matmul(stacked.clone(), stacked.clone().transpose())));
    Posted { letter: mailbox.post(wanted), stacks }
}

/// Carries out the review that `state` is waiting for, if any. Returns the ignored gradients that it found.
pub(super) fn finish(
    state: &mut NysKronState,
    stack: Stack,
    config: &NysKronConfig,
    mailbox: &Mailbox,
) -> Result<u64> {
    let Posted { letter, stacks } = match std::mem::replace(&mut state.review, Review::None) {
        Review::None => return Ok(0),
        Review::Due => post(state, mailbox),
        Review::Posted(posted) => posted,
    };
    let found = mailbox.collect(&letter)?;
    let (ignored, activity, grams) = (found[0][0] as u64, &found[1], &found[2..]);
    if stack.is_vector() || is_table(activity) {
        state.whitening = None;
    } else {
        refresh(state, stack, config, stacks, grams)?;
    }
    if ignored > 0 {
        state.ignored = state.ignored.zeros_like();
    }
    Ok(ignored)
}

/// Refreshes both sketches from their `stacks` and those stacks' `grams`, or starts them if there are none.
fn refresh(
    state: &mut NysKronState,
    stack: Stack,
    config: &NysKronConfig,
    stacks: Vec<Tensor<3>>,
    grams: &[Vec<f64>],
) -> Result<()> {
    let (dtype, device) = (state.momentum.dtype(), state.momentum.device());
    let spaces = [Space::new(stack.rows, dtype, &device)?, Space::new(stack.columns, dtype, &device)?];
    let seed = |axis: usize| test_vector_seed(config, state.steps, axis);
    let new_factor = |axis: usize| Factor::new(&spaces[axis], stack.matrices, config.rank, seed(axis));
    let whitening = state.whitening.get_or_insert_with(|| Whitening::new(new_factor(0), new_factor(1)));
    let factors = [&mut whitening.rows, &mut whitening.columns];
    for (axis, (stacked, grams)) in stacks.into_iter().zip(grams).enumerate() {
        let steep = factors[axis].refresh(stacked, grams, &spaces[axis], spaces[1 - axis].dim());
        // The first few gradients always look steep.
        if steep && config.rank.is_none() && state.steps >= config.refresh_interval as u64 {
            factors[axis].resize(GROWN_RANK, &spaces[axis], seed(axis));
        }
    }
    Ok(())
}

/// Makes a state that was stored under other settings follow `config`.
pub(super) fn adopt_settings(state: &mut NysKronState, config: &NysKronConfig) -> Result<()> {
    let peaks = state.peaks.take();
    state.peaks = config.amsgrad.then(|| peaks.unwrap_or_else(|| state.squares.clone()));
    let Some(whitening) = &mut state.whitening else { return Ok(()) };
    for (axis, factor) in [&mut whitening.rows, &mut whitening.columns].into_iter().enumerate() {
        if let Some(rank) = factor.wanted_rank(config.rank) {
            let space = Space::new(factor.basis.dims()[2], factor.basis.dtype(), &factor.basis.device())?;
            factor.resize(rank, &space, test_vector_seed(config, state.steps, axis));
        }
    }
    Ok(())
}

fn test_vector_seed(config: &NysKronConfig, step: u64, axis: usize) -> Seed {
    Seed::new(config.seed).child(step).child(axis as u64)
}

/// Whether gradients leave most rows untouched, from each row's `activity`. The busiest row stands for
/// "always", so steps with no gradient at all play no part.
fn is_table(activity: &[f64]) -> bool {
    let busiest = activity.iter().copied().fold(0.0, f64::max);
    let sum: f64 = activity.iter().sum();
    let sum_of_squares: f64 = activity.iter().map(|row| row * row).sum();
    sum < FEW_ROWS * busiest * activity.len() as f64 || sum_of_squares <= SELDOM * busiest * sum
}
