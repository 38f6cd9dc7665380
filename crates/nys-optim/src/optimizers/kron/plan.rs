//! The numbers of one step: the settings, and what follows from the count of steps.

use burn::tensor::DType;
use nys_core::Seed;

use super::config::NysKronConfig;
use super::constants::{HUGE, TINY};
use super::rounding::is_half;
use super::shape::Stack;
use super::state::{Counts, NysKronState, Role};

/// Steps between the gradients that the tracked directions and the rows' activity see.
const OBSERVE_EVERY: u64 = 4;
/// They see every gradient of this many first steps, in which gradients change fastest.
const FIRST_STEPS: u64 = 16;
/// The seed's first two streams are those of the random bases.
const ROUNDING_STREAM: u64 = 2;

/// The gradient `g` updates two kinds of sums: `m = momentum_decay m + g`, and `v = squares_decay v + g^2`.
/// A sum over its count is a mean, with no bias from a short history.
#[derive(Debug, Clone, Copy)]
pub(super) struct Plan {
    pub role: Role,
    pub is_vector: bool,
    pub is_first: bool,
    /// Whether the state's whole matrices are kept in bf16. They are for weights in half precision, but for a
    /// vector, which is small.
    pub has_coarse_state: bool,
    pub beta_1: f64,
    pub momentum_decay: f64,
    pub momentum_count: f64,
    pub squares_decay: f64,
    pub squares_count: f64,
    /// With AMSGrad, the share of the highest `v` that is kept. It is 1, but after `beta_2` was lowered.
    pub peaks_kept: Option<f64>,
    pub epsilon: f64,
    /// What `epsilon` is beside the root of a sum of squares.
    pub root_floor: f64,
    pub rate: f64,
    /// The share of the weights that weight decay leaves.
    pub kept: f64,
    /// With cautious weight decay, the share that it takes where a weight has its momentum's sign.
    pub cautious_decay: Option<f64>,
    pub curvature_decay: f64,
    pub rank: Option<usize>,
    pub seed: Seed,
    /// The step's number, from 1.
    pub step: u64,
    /// Whether the tracked directions and the rows' activity see this gradient.
    pub observes: bool,
    /// Whether the step ends with a review.
    pub reviews: bool,
}

impl Plan {
    /// Counts a step in `state`, and returns its plan. The parameter is a `stack` of `dtype`.
    pub fn next(
        state: &mut NysKronState,
        stack: Stack,
        dtype: DType,
        config: &NysKronConfig,
        lr: f64,
    ) -> Self {
        let (beta_1, beta_2, old) = (config.momentum, config.beta_2, state.counts);
        let old_momentum_count = old.momentum_or_guess(beta_1);
        let momentum_decay = beta_1 * share_to_keep(old_momentum_count, beta_1);
        let momentum_count = old_momentum_count * momentum_decay + 1.0;
        let peaks_kept = share_to_keep(old.squares, beta_2);
        let squares_decay = beta_2 * peaks_kept;
        let squares_count = old.squares * squares_decay + 1.0;
        let steps = old.steps.saturating_add(1);
        state.counts = Counts { steps, momentum: Some(momentum_count), squares: squares_count };

        // A table shows within a few steps, so the interval starts at 1, and doubles.
        let interval = (1 << steps.ilog2()).min(config.refresh_interval as u64);
        let decay = lr * config.weight_decay;
        // A smaller gradient's square is lost to underflow, so that nothing else would divide it. No gradient is
        // larger than the upper limit, whose square is finite.
        let epsilon = config.epsilon.clamp(TINY.sqrt(), HUGE.sqrt());
        let root_floor = epsilon * squares_count.sqrt();
        (state.notes.rate, state.notes.root_floor) = (lr, root_floor);
        // A parameter that comes from Adam has yet to show whether it is a table.
        let is_unseen =
            !stack.is_vector() && state.parked.is_none() && state.stored.extras.activity.is_none();
        Self {
            role: state.role,
            is_vector: stack.is_vector(),
            is_first: steps == 1,
            has_coarse_state: is_half(dtype) && !stack.is_vector(),
            beta_1,
            momentum_decay,
            momentum_count,
            squares_decay,
            squares_count,
            peaks_kept: config.amsgrad.then_some(peaks_kept),
            epsilon,
            root_floor,
            rate: lr,
            kept: if config.cautious_weight_decay { 1.0 } else { 1.0 - decay },
            cautious_decay: config.cautious_weight_decay.then_some(decay),
            curvature_decay: config.curvature_decay,
            rank: config.rank,
            seed: Seed::new(config.seed),
            step: steps,
            observes: is_unseen || steps <= FIRST_STEPS || steps.is_multiple_of(OBSERVE_EVERY),
            reviews: is_unseen || steps.is_multiple_of(interval),
        }
    }

    /// The key to this step's rounding of the matrix called `name`.
    pub fn rounding_key(&self, name: &str) -> u32 {
        let step = self.seed.child(ROUNDING_STREAM).child(self.step);
        name.bytes().fold(step, |seed, byte| seed.child(byte.into())).value() as u32
    }
}

/// A sum that decays by `beta` stands for at most `1 / (1 - beta)` gradients. One that stands for a higher
/// `count` was made with a higher `beta`, and is cut to that size.
fn share_to_keep(count: f64, beta: f64) -> f64 {
    (1.0 / (1.0 - beta) / count).min(1.0)
}
