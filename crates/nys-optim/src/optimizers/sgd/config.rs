//! The settings of `NysSgd`.

use burn::optim::LearningRate;
use nys_core::Result;
use nys_core::internal::checks::{check_decay, check_size};
use serde::{Deserialize, Serialize};

use crate::whole_model::settings::{Settings, shared_settings};

/// Settings of [`NysSgd`](crate::NysSgd). Whatever is not set tunes itself.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct NysSgdConfig {
    #[serde(flatten)]
    pub(super) shared: Settings,
    pub(super) auto_step: bool,
    pub(super) momentum: Option<f64>,
    pub(super) weight_decay: f64,
}

impl Default for NysSgdConfig {
    fn default() -> Self {
        Self { shared: Settings::default(), auto_step: true, momentum: None, weight_decay: 0.0 }
    }
}

shared_settings!(NysSgdConfig {
    /// If true, the default, the learning rate multiplies a step found from the curvature, so pass
    /// 1.0 or a schedule that peaks there; and a bad refresh interval is undone. If false, the learning rate
    /// is the paper's `eta`.
    with_auto_step(auto_step: bool) => auto_step;
    /// Heavy-ball momentum on the preconditioned gradient. Default: 0.9 where it tunes itself on a model of over
    /// 4,096 weights, and otherwise 0.
    with_momentum(momentum: f64) => momentum;
    /// Decoupled weight decay: each step also takes `lr * weight_decay` of the weights. Default: 0.
    with_weight_decay(weight_decay: f64) => weight_decay;
});

impl NysSgdConfig {
    /// The paper's convex setting: 50 sampled columns of the whole data set's curvature, once an
    /// epoch, damping 0.1, and the learning rate as given.
    pub fn paper(steps_per_epoch: usize) -> Self {
        Self { shared: Settings::paper(steps_per_epoch), auto_step: false, ..Self::default() }
    }

    /// The paper's network setting: `log2(parameters)` columns on `min(6400, samples / 100)` samples,
    /// every 200 steps, damping 0.1, and the learning rate as given.
    pub fn paper_network(parameters: usize, samples: usize) -> Self {
        Self {
            shared: Settings::paper_network(parameters, samples, 200),
            auto_step: false,
            ..Self::default()
        }
    }

    /// Names the first invalid setting. Each step checks this too.
    pub fn validate(&self) -> Result<()> {
        self.shared.validate()?;
        check_decay("momentum", self.momentum.unwrap_or(0.0))?;
        check_size("weight_decay", self.weight_decay)
    }

    /// The shared settings, if all are valid.
    pub(super) fn checked(&self, lr: LearningRate) -> Result<&Settings> {
        check_size("lr", lr).and(self.validate()).map(|()| &self.shared)
    }
}
