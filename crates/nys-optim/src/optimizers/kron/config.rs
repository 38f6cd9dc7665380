//! NysKron's settings.

use burn::grad_clipping::GradientClippingConfig;
use nys_core::Result;
use nys_core::internal::checks::{check_count, check_decay, check_setting, check_size};
use serde::{Deserialize, Deserializer, Serialize};
use serde_json::Value;

/// Twice Muon's own count. More iterations change nothing but the time.
const MOST_NEWTON_SCHULZ_STEPS: usize = 10;

/// Settings of [`NysKron`](crate::NysKron). Those that AdamW has too have the same names.
///
/// It loads AdamW's stored config too, and Adam's if that has no penalty. In a file, `beta_1` and `momentum` are
/// one key, an absent key takes its default, and an unknown one is an error.
#[derive(Debug, Clone, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct NysKronConfig {
    pub(super) rank: Option<usize>,
    /// Adam's `beta_1`.
    #[serde(alias = "beta_1")]
    pub(super) momentum: f64,
    pub(super) beta_2: f64,
    pub(super) epsilon: f64,
    #[serde(alias = "subspace_decay")]
    pub(super) curvature_decay: f64,
    #[serde(alias = "review_interval")]
    pub(super) refresh_interval: usize,
    #[serde(deserialize_with = "decoupled_decay")]
    pub(super) weight_decay: f64,
    pub(super) seed: u64,
    pub(super) grad_clipping: Option<GradientClippingConfig>,
    pub(super) amsgrad: bool,
    pub(super) cautious_weight_decay: bool,
    pub(super) newton_schulz_steps: usize,
}

/// Adam's config has a `weight_decay` too. It is null, or a penalty that is added to the gradient.
fn decoupled_decay<'de, D: Deserializer<'de>>(stored: D) -> std::result::Result<f64, D::Error> {
    use serde::de::Error;
    match Value::deserialize(stored)? {
        Value::Null => Ok(0.0),
        Value::Object(_) => Err(Error::custom(
            "`weight_decay` is a penalty on the gradient, and NysKron decays weights as AdamW does: \
             set it to null and add `penalty / 2` times the squared weights to the loss, or give a number for AdamW's decay",
        )),
        other => other
            .as_f64()
            .ok_or_else(|| Error::custom(format_args!("`weight_decay` is {other}, and not a number"))),
    }
}

impl Default for NysKronConfig {
    fn default() -> Self {
        Self {
            rank: None,
            momentum: 0.9,
            beta_2: 0.999,
            epsilon: 1e-8,
            curvature_decay: 0.95,
            refresh_interval: 32,
            weight_decay: 1e-4,
            seed: 0,
            grad_clipping: None,
            amsgrad: false,
            cautious_weight_decay: false,
            newton_schulz_steps: 0,
        }
    }
}

nys_core::config!(NysKronConfig {
    /// The decay of the momentum. Like the next three, it takes an `f32` or an `f64`. Default: 0.9.
    with_beta_1(beta_1: impl Into<f64>) => momentum;
    /// The decay of the second moment. Default: 0.999.
    with_beta_2(beta_2: impl Into<f64>) => beta_2;
    /// Is added to the gradients' root mean square before dividing by it. Default: 1e-8.
    with_epsilon(epsilon: impl Into<f64>) => epsilon;
    /// Decoupled weight decay. Default: 1e-4, as in Burn's AdamW.
    with_weight_decay(weight_decay: impl Into<f64>) => weight_decay;
    /// Decays only the weights that the momentum also pulls towards zero. Default: false.
    with_cautious_weight_decay(cautious: bool) => cautious_weight_decay;
    /// Divides by the highest second moment so far, and takes as much memory as AdamW then does. Default: false.
    with_amsgrad(amsgrad: bool) => amsgrad;
    /// Clips gradients first, as in Burn's optimizers. Default: none.
    with_grad_clipping(clipping: Option<GradientClippingConfig>) => grad_clipping;
    /// Another name for [`with_beta_1`](Self::with_beta_1).
    with_momentum(momentum: f64) => momentum;
    /// The rank of each matrix's sketch: how many of its update's singular values are clipped. Default: 16.
    ///
    /// It never grows by itself, and does not set the rank of the gradients' subspace, which is 8.
    with_rank(rank: usize) => rank;
    /// Adds a dense stage of so many Newton-Schulz iterations, as in Muon, for each matrix whose sides are both 128 or
    /// longer. It costs full matrix products, so it pays only with large batches. Try 3; the most is 10. Default: 0.
    with_newton_schulz_steps(steps: usize) => newton_schulz_steps;
    /// The decay of the sum whose top eigenvectors are tracked, at each gradient that joins it. Default: 0.95.
    with_subspace_decay(decay: f64) => curvature_decay;
    /// Another name for [`with_subspace_decay`](Self::with_subspace_decay).
    with_curvature_decay(decay: f64) => curvature_decay;
    /// Steps between checks of whether a matrix is an embedding table, after a quicker start. Default: 32.
    with_review_interval(interval: usize) => refresh_interval;
    /// Another name for [`with_review_interval`](Self::with_review_interval). The sketch is made anew in every step.
    with_refresh_interval(interval: usize) => refresh_interval;
    /// Seeds the first basis, the first test vectors and stochastic rounding. Default: 0.
    with_seed(seed: u64) => seed;
});

impl NysKronConfig {
    /// Names the first invalid setting. `beta_1` goes by the name `momentum`.
    pub fn validate(&self) -> Result<()> {
        check_count("rank", self.rank)?;
        check_count("refresh_interval", self.refresh_interval)?;
        check_decay("momentum", self.momentum)?;
        check_decay("beta_2", self.beta_2)?;
        check_size("epsilon", self.epsilon)?;
        check_decay("curvature_decay", self.curvature_decay)?;
        let steps = self.newton_schulz_steps;
        check_setting("newton_schulz_steps", steps as f64, steps <= MOST_NEWTON_SCHULZ_STEPS, "at most 10")?;
        check_size("weight_decay", self.weight_decay)
    }
}
