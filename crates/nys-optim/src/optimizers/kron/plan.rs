//! The numbers of one step: the settings, and what follows from the count of steps.

use burn::tensor::DType;
use nys_core::Seed;
use nys_kernels::{Lane, Rounding, is_half};

use super::config::NysKronConfig;
use super::constants::{HUGE, TINY};
use super::shape::{Sides, Stack};

/// Steps between the gradients that the subspace and the rows' activity see.
const OBSERVE_EVERY: u64 = 4;
/// They see every gradient of this many first steps.
pub const FIRST_STEPS: u64 = 16;
/// The seed's first two streams are those of the random bases.
const ROUNDING_STREAM: u64 = 2;

/// Which update a parameter gets. Records hold the number.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Role {
    /// Adam's: a vector, or any parameter before its first review.
    Plain = 0,
    /// Adam's, at an embedding table's learning rate.
    Table = 1,
    /// The whole chain of stages.
    Matrix = 2,
}

/// How much a state has seen.
#[derive(Debug, Clone, Copy)]
pub struct Counts {
    pub steps: u64,
    /// How many gradients the momentum stands for: the sum of their decays. Formats 1 and 2 do not say.
    pub momentum: Option<f64>,
    /// The same for every second moment.
    pub second_moment: f64,
}

impl Counts {
    /// Formats 1 and 2 held the momentum decayed once more, and no count. The best guess is that they had the
    /// same `beta_1`.
    pub fn momentum_or_guess(self, beta_1: f64) -> f64 {
        self.momentum.unwrap_or_else(|| beta_1 * decayed_count(beta_1, self.steps))
    }
}

/// How many terms a sum stands for that has decayed by `beta` for `steps`.
pub fn decayed_count(beta: f64, steps: u64) -> f64 {
    (1.0 - beta.powf(steps as f64)) / (1.0 - beta)
}

/// How a moment takes this step's term. Moments are stored as decayed sums. A sum over its count is a mean, with
/// no bias from a short history.
#[derive(Debug, Clone, Copy)]
pub struct Decay {
    pub factor: f64,
    /// How many terms the sum stands for, with this step's.
    pub count: f64,
    pub old_count: f64,
    /// The share of the old sum that counts. It is 1, but after `beta` was lowered.
    pub carried: f64,
}

impl Decay {
    /// A sum that decays by `beta` stands for at most `1 / (1 - beta)` terms. One with a higher `old_count` was
    /// made with a higher `beta`, and is scaled to that size.
    fn new(beta: f64, old_count: f64) -> Self {
        let carried = (1.0 / (1.0 - beta) / old_count).min(1.0);
        let factor = beta * carried;
        Self { factor, count: old_count * factor + 1.0, old_count, carried }
    }

    #[inline(always)]
    pub fn add<L: Lane>(self, sum: L, term: L) -> L {
        (sum * self.factor + term).flushed(TINY)
    }
}

/// What a plan depends on, of a parameter and its state.
#[derive(Debug, Clone, Copy)]
pub struct Parameter {
    pub stack: Stack,
    pub dtype: DType,
    pub role: Role,
    pub counts: Counts,
    /// Whether its rows' activity has been observed. That of one that comes from Adam has not.
    pub has_activity: bool,
    pub has_remainder: bool,
}

#[derive(Debug, Clone, Copy)]
pub struct Plan {
    pub role: Role,
    pub sides: Sides,
    pub is_vector: bool,
    /// The step's number, from 1.
    pub step: u64,
    pub beta_1: f64,
    pub momentum: Decay,
    pub second_moment: Decay,
    pub amsgrad: bool,
    pub epsilon: f64,
    /// What `epsilon` is beside the root of a second moment's sum.
    pub sum_epsilon: f64,
    pub learning_rate: f64,
    /// The share of the weights that weight decay leaves.
    pub weights_kept: f64,
    /// With cautious weight decay, the share that it takes where a weight has its momentum's sign.
    pub cautious_decay: Option<f64>,
    pub subspace_decay: f64,
    pub sketch_rank: Option<usize>,
    pub newton_schulz_steps: usize,
    pub seed: Seed,
    pub rounding: Rounding,
    /// Whether the subspace and the rows' activity see this gradient.
    pub observes: bool,
    /// Whether this is one of the first steps, in which gradients change fastest.
    pub is_early: bool,
    /// Whether the step ends with a review.
    pub reviews: bool,
}

impl Plan {
    /// The plan of the `parameter`'s next step.
    pub fn new(config: &NysKronConfig, parameter: Parameter, learning_rate: f64) -> Self {
        let Parameter { stack, dtype, role, counts, has_activity, has_remainder } = parameter;
        let (step, seed) = (counts.steps.saturating_add(1), Seed::new(config.seed));
        let second_moment = Decay::new(config.beta_2, counts.second_moment);
        // A smaller gradient's square is lost to underflow, so that nothing else would divide it. No gradient is
        // larger than the upper limit, whose square is finite.
        let epsilon = config.epsilon.clamp(TINY.sqrt(), HUGE.sqrt());
        let weight_decay = learning_rate * config.weight_decay;

        let mut rounding = Rounding::new(seed.child(ROUNDING_STREAM).child(step));
        // A vector's state is small, so it stays in f32.
        rounding.state_in_bf16 = is_half(dtype) && !stack.is_vector();
        rounding.weights_change_once = !config.cautious_weight_decay && !has_remainder;
        rounding.state_changes_once = !config.amsgrad;

        // An embedding table shows within a few steps, so the interval starts at 1, and doubles.
        let review_interval = (1 << step.ilog2()).min(config.refresh_interval as u64);
        let is_unseen = !stack.is_vector() && !has_activity;
        Self {
            role,
            sides: Sides::of([stack.rows, stack.columns]),
            is_vector: stack.is_vector(),
            step,
            beta_1: config.momentum,
            momentum: Decay::new(config.momentum, counts.momentum_or_guess(config.momentum)),
            second_moment,
            amsgrad: config.amsgrad,
            epsilon,
            sum_epsilon: epsilon * second_moment.count.sqrt(),
            learning_rate,
            weights_kept: if config.cautious_weight_decay { 1.0 } else { 1.0 - weight_decay },
            cautious_decay: config.cautious_weight_decay.then_some(weight_decay),
            subspace_decay: config.curvature_decay,
            sketch_rank: config.rank,
            newton_schulz_steps: config.newton_schulz_steps,
            seed,
            rounding,
            observes: is_unseen || step <= FIRST_STEPS || step.is_multiple_of(OBSERVE_EVERY),
            is_early: step <= FIRST_STEPS,
            reviews: is_unseen || step.is_multiple_of(review_interval),
        }
    }

    /// The counts after this step.
    pub fn counts(&self) -> Counts {
        Counts {
            steps: self.step,
            momentum: Some(self.momentum.count),
            second_moment: self.second_moment.count,
        }
    }
}
