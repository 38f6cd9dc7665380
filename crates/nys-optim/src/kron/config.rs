//! NysKron's settings.

use burn::grad_clipping::GradientClippingConfig;
use burn::optim::ModuleOptimizer;
use nys_core::Result;
use nys_core::internal::{check_count, check_decay, check_size};
use serde::{Deserialize, Serialize};

use super::NysKron;

/// Settings of [`NysKron`].
#[derive(Debug, Clone, Serialize, Deserialize)]
#[serde(default)]
pub struct NysKronConfig {
    pub(super) rank: usize,
    pub(super) momentum: f64,
    pub(super) curvature_decay: f64,
    pub(super) refresh_interval: usize,
    pub(super) weight_decay: f64,
    pub(super) seed: u64,
    grad_clipping: Option<GradientClippingConfig>,
}

impl Default for NysKronConfig {
    fn default() -> Self {
        Self {
            rank: 16,
            momentum: 0.9,
            curvature_decay: 0.95,
            refresh_interval: 32,
            weight_decay: 1e-4,
            seed: 0,
            grad_clipping: None,
        }
    }
}

nys_core::config!(NysKronConfig {
    /// Keeps this many directions on each side of a matrix. Default: 16.
    with_rank(rank: usize) => rank;
    /// Nesterov momentum, and Adam's `beta_1` for vectors. Default: 0.9.
    with_momentum(momentum: f64) => momentum;
    /// Decay of the factors' running means, at each of their updates. Default: 0.95.
    with_curvature_decay(decay: f64) => curvature_decay;
    /// Steps between refreshes, after a quicker start. Default: 32.
    with_refresh_interval(interval: usize) => refresh_interval;
    /// Decoupled weight decay. Default: 1e-4, as in Burn's AdamW.
    with_weight_decay(weight_decay: f64) => weight_decay;
    /// Seeds the first test vectors. Default: 0.
    with_seed(seed: u64) => seed;
    /// Clips gradients first, as in Burn's optimizers. Default: none.
    with_grad_clipping(clipping: Option<GradientClippingConfig>) => grad_clipping;
});

impl NysKronConfig {
    /// Names the first invalid setting.
    pub fn validate(&self) -> Result<()> {
        check_count("rank", self.rank)?;
        check_count("refresh_interval", self.refresh_interval)?;
        check_decay("momentum", self.momentum)?;
        check_decay("curvature_decay", self.curvature_decay)?;
        check_size("weight_decay", self.weight_decay)
    }

    /// The optimizer, in place of `AdamWConfig::new().init()`.
    ///
    /// # Panics
    /// If a setting is invalid. [`try_init`](Self::try_init) returns the error instead.
    pub fn init(&self) -> ModuleOptimizer {
        self.try_init().unwrap_or_else(|error| panic!("NysKronConfig: {error}"))
    }

    /// [`init`](Self::init) for settings that come from outside the program.
    pub fn try_init(&self) -> Result<ModuleOptimizer> {
        let optim = ModuleOptimizer::from(self.build()?);
        Ok(match &self.grad_clipping {
            Some(clipping) => optim.with_grad_clipping(clipping.init()),
            None => optim,
        })
    }

    /// The bare optimizer, for `ModuleOptimizer::with_group`, which takes its own clipping.
    pub fn build(&self) -> Result<NysKron> {
        self.validate().map(|()| NysKron { config: self.clone() })
    }
}
