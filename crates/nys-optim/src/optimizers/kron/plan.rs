//! The numbers of one step, which the host kernel and the tensor operations both follow.

use super::config::NysKronConfig;
use super::constants::TINY;
use super::state::NysKronState;

/// Steps between the gradients that the sketches see. Seeing one costs about as much as a step.
const OBSERVE_EVERY: u64 = 4;
/// A matrix gets Adam's update whole once this share of its gradient's energy is steady. At 1, the race's
/// graph network falls behind AdamW at low rates. At 0.25, the smooth field loses its gain.
const STEADY: f64 = 0.5;

/// The gradient `g` updates two sums: `m = momentum_decay m + g`, and `v = squares_decay v + g^2`. Adam's
/// update is then `adam_scale m / (sqrt(v) + epsilon)`. The corrections for a short history are folded in.
#[derive(Debug, Clone, Copy)]
pub(super) struct Plan {
    pub momentum_decay: f64,
    pub squares_decay: f64,
    /// With AMSGrad, the share of the highest `v` that is kept. It is 1, but after `beta_2` was lowered.
    pub peaks_kept: f64,
    pub epsilon: f64,
    pub adam_scale: f64,
    /// Turns `g / (sqrt(v) + epsilon)` into the gradient over its root mean square.
    pub gradient_scale: f64,
    /// The mean square of Adam's update if gradients are pure noise. If they never change, it is 1.
    pub noise_level: f64,
    /// Adam's share of a matrix's step is this times the mean square's excess over the noise level.
    pub share_slope: f64,
    pub rate: f64,
    /// The share of the weights that weight decay leaves.
    pub kept: f64,
    /// With cautious weight decay, the share that it leaves where a weight has its momentum's sign.
    pub cautiously_kept: Option<f64>,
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
        // Formats 1 and 2 held the momentum decayed once more, and no count. The best guess is that they
        // had the same `beta_1`.
        let guess = || beta_1 * (1.0 - beta_1.powf(state.steps as f64)) / (1.0 - beta_1);
        let mut momentum_count = state.momentum_count.unwrap_or_else(guess);
        let momentum_decay = beta_1 * share_to_keep(momentum_count, beta_1);
        let peaks_kept = share_to_keep(state.squares_count, beta_2);
        let squares_decay = beta_2 * peaks_kept;
        momentum_count = momentum_count * momentum_decay + 1.0;
        state.momentum_count = Some(momentum_count);
        state.squares_count = state.squares_count * squares_decay + 1.0;
        state.steps += 1;

        let gradient_scale = state.squares_count.sqrt();
        let noise_level = (1.0 - beta_1) / (1.0 + beta_1);
        let kept = 1.0 - lr * config.weight_decay;
        // Curvature changes fastest at first, so the interval starts at 1, and doubles.
        let interval = (1 << state.steps.ilog2()).min(config.refresh_interval as u64);
        let reviews = state.steps.is_multiple_of(interval);
        Self {
            momentum_decay,
            squares_decay,
            peaks_kept,
            // A smaller gradient's square is lost to underflow, so that nothing else would divide it.
            epsilon: config.epsilon.max(TINY.sqrt()) * gradient_scale,
            adam_scale: gradient_scale / momentum_count,
            gradient_scale,
            noise_level,
            share_slope: 1.0 / (STEADY * (1.0 - noise_level)).max(f32::EPSILON.into()),
            rate: lr,
            kept: if config.cautious_weight_decay { 1.0 } else { kept },
            cautiously_kept: config.cautious_weight_decay.then_some(kept),
            curvature_decay: config.curvature_decay,
            observes: reviews || state.steps.is_multiple_of(OBSERVE_EVERY),
            reviews,
        }
    }
}

/// A sum that decays by `beta` stands for at most `1 / (1 - beta)` gradients. One that stands for a higher
/// `count` was made with a higher `beta`, and is cut to that size.
fn share_to_keep(count: f64, beta: f64) -> f64 {
    (1.0 / (1.0 - beta) / count).min(1.0)
}
