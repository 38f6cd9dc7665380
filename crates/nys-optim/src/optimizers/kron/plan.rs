//! The numbers of one step, which the host kernel and the tensor operations both follow.
//!
//! The tuned constants here and in `factor.rs` were chosen on the tasks of `nys-lab race` that are not set
//! aside.

use super::config::NysKronConfig;
use super::state::NysKronState;

/// Steps between the gradients that the sketches see. Seeing one costs about as much as a step.
const OBSERVE_EVERY: u64 = 4;
/// The decay, at each step, of the squared norms that bring the whitened update back to Adam's size.
/// Over about ten steps, a large batch's update may then be longer than a small one's.
pub(super) const ENERGY_DECAY: f64 = 0.9;
/// The decay of a row's activity at each observation: a table shows within some 40 steps.
pub(super) const ACTIVITY_DECAY: f64 = 0.8;
/// A gradient whose squared norm is this large counts as not finite: sums of such would overflow f32.
pub(super) const HUGE: f64 = 1e32;
/// A squared norm below this counts as zero. It is just above the smallest normal f32.
pub(super) const TINY: f64 = 1e-36;

/// With the momentum `m` and the squares `v` already updated by the gradient `g`, Adam's update is
/// `rate * (m + g) / (sqrt(v) + epsilon)`. The corrections for a short history are folded in.
#[derive(Debug, Clone, Copy)]
pub(super) struct Plan {
    pub beta_1: f64,
    pub beta_2: f64,
    pub epsilon: f64,
    pub rate: f64,
    /// The share of the weights that weight decay leaves.
    pub kept: f64,
    /// Turns `g / (sqrt(v) + epsilon)` into the gradient over its root mean square.
    pub gradient_scale: f64,
    pub curvature_decay: f64,
    /// Whether the sketches and the rows' activity see this gradient.
    pub observes: bool,
    /// Whether the step ends with a review.
    pub reviews: bool,
}

impl Plan {
    /// Counts a step in `state`, and returns its plan.
    pub fn next(state: &mut NysKronState, config: &NysKronConfig, lr: f64) -> Self {
        let (beta_1, beta_2) = (config.momentum, config.beta_2);
        state.steps += 1;
        state.squares_count = state.squares_count * beta_2 + 1.0;
        let gradient_scale = state.squares_count.sqrt();
        // Nesterov's look-ahead counts the newest gradient twice.
        let momentum_count = (1.0 - beta_1.powf(state.steps as f64 + 1.0)) / (1.0 - beta_1);

        // Curvature changes fastest at first, so the interval starts at 1, and doubles.
        let interval = (1 << state.steps.ilog2()).min(config.refresh_interval as u64);
        let shifted = state.steps + state.phase;
        let reviews = shifted.is_multiple_of(interval);
        Self {
            beta_1,
            beta_2,
            epsilon: (config.epsilon * gradient_scale).max(TINY),
            rate: lr * gradient_scale / momentum_count,
            kept: 1.0 - lr * config.weight_decay,
            gradient_scale,
            curvature_decay: config.curvature_decay,
            observes: reviews || shifted.is_multiple_of(OBSERVE_EVERY),
            reviews,
        }
    }
}
