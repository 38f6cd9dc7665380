//! A matrix's review: the one place where NysKron waits for the device.
//!
//! It decides whether the matrix is a table, refreshes its sketches, and reports ignored gradients.

use burn::tensor::Tensor;
use nys_core::internal::products::long_matmul;
use nys_core::{Result, Seed, Space};

use super::config::NysKronConfig;
use super::factor::{Factor, GROWN_RANK};
use super::monitor::Monitor;
use super::shape::Stack;
use super::state::{NysKronState, Whitening};

/// A matrix is a table if a gradient touches less than this share of its rows. Dead units alone seldom
/// take a layer so low.
const FEW_ROWS: f64 = 0.25;
/// It is one too if the rows that one gradient touches are, on average, touched by less than this share
/// of the others.
const SELDOM: f64 = 0.5;
/// Entries whose signs give a matrix its phase.
const SIGNS: usize = 32;
/// Phases are below this, which is longer than any useful interval.
const PHASES: u64 = 1 << 16;

/// Numbers that tell a matrix from others of its shape, but not from its data-parallel replicas, `[..]`.
/// They are its first weights, or where those are zero its first gradients.
pub(super) fn fingerprint(weights: &Tensor<3>, grad: &Tensor<3>) -> Tensor<1> {
    let [_, rows, columns] = weights.dims();
    let corner = [0..1, 0..rows.min(SIGNS.div_ceil(columns)), 0..columns.min(SIGNS)];
    let weights = weights.clone().slice(corner.clone());
    weights.clone().mask_where(weights.equal_scalar(0.0), grad.clone().slice(corner)).reshape([-1])
}

/// Reviews `state` in one read. The first review takes the phase from the `fingerprint`.
pub(super) fn review(
    state: &mut NysKronState,
    stack: Stack,
    fingerprint: Option<Tensor<1>>,
    config: &NysKronConfig,
    monitor: &Monitor,
) -> Result<()> {
    let activity = state.activity.clone();
    let mut wanted = vec![activity.clone().max(), activity.clone().sum(), activity.square().sum()];
    let factors = state.whitening.iter().flat_map(|whitening| [&whitening.rows, &whitening.columns]);
    let stacks: Vec<Tensor<3>> = factors.map(Factor::stacked).collect();
    let gram = |stacked: &Tensor<3>| long_matmul(stacked.clone(), stacked.clone().transpose()).reshape([-1]);
    wanted.extend(stacks.iter().map(gram));
    wanted.extend(fingerprint);

    let found = monitor.read(wanted)?;
    let (activity, rest) = found.split_at(3);
    let (grams, fingerprint) = rest.split_at(stacks.len());
    if let Some(numbers) = fingerprint.first() {
        let hash = numbers.iter().fold(Seed::new(0), |hash, &number| hash.child(u64::from(number > 0.0)));
        state.phase = hash.value() % PHASES;
    }
    if is_table(activity[0][0], activity[1][0], activity[2][0], stack.matrices * stack.rows) {
        state.whitening = None;
        return Ok(());
    }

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

/// Whether gradients leave most rows untouched, from the rows' largest activity, its sum, and the sum of
/// its squares. The busiest row stands for "always", so steps with no gradient at all play no part.
fn is_table(busiest: f64, sum: f64, sum_of_squares: f64, rows: usize) -> bool {
    sum < FEW_ROWS * busiest * rows as f64 || sum_of_squares <= SELDOM * busiest * sum
}
