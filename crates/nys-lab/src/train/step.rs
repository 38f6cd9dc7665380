//! What the lab's optimizers share.

use burn::optim::momentum::MomentumConfig;
use burn::optim::{ModuleOptimizer, SgdConfig};

/// The momentum of SGD, Nys-SGD and K-FAC.
pub(super) const MOMENTUM: f64 = 0.9;

/// What a step did.
pub(super) struct Step {
    pub loss: f64,
    /// Whether it also refreshed a whole-model curvature.
    pub refreshed: bool,
}

pub(super) fn sgd_with_momentum() -> ModuleOptimizer {
    let momentum = MomentumConfig::new().with_momentum(MOMENTUM).with_dampening(0.0);
    SgdConfig::new().with_momentum(Some(momentum)).init()
}
