//! The settings of `NysSvrg`.

use burn::optim::LearningRate;
use nys_core::Result;
use nys_core::internal::checks::{check_count, check_size};
use serde::{Deserialize, Serialize};

use crate::whole_model::settings::{Settings, shared_settings};

/// Where an epoch of [`NysSvrg`](crate::NysSvrg) ends, and the next one starts.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Default, Serialize, Deserialize)]
#[non_exhaustive]
pub enum Snapshot {
    /// At a uniformly chosen iterate, as in the paper.
    Random,
    /// At the last iterate.
    Last,
    /// At the mean of its second half's iterates, which cancels much of their noise.
    #[default]
    Average,
}

/// Settings of [`NysSvrg`](crate::NysSvrg). Whatever is not set tunes itself.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct NysSvrgConfig {
    #[serde(flatten)]
    pub(super) shared: Settings,
    pub(super) auto_step: bool,
    pub(super) snapshot: Snapshot,
    pub(super) epoch_steps: Option<usize>,
}

impl Default for NysSvrgConfig {
    fn default() -> Self {
        Self {
            shared: Settings::default(),
            auto_step: true,
            snapshot: Snapshot::default(),
            epoch_steps: None,
        }
    }
}

shared_settings!(NysSvrgConfig {
    /// If true, the default, the learning rate multiplies a step found from the curvature, so pass
    /// 1.0; and an epoch that raises the loss is undone. If false, the learning rate is the paper's `eta`.
    with_auto_step(auto_step: bool) => auto_step;
    /// Ends each epoch here. Default: [`Snapshot::Average`].
    with_snapshot(snapshot: Snapshot) => snapshot;
    /// Takes this many steps in an epoch (the paper's `l`). Default: one pass over the data.
    with_epoch_steps(steps: usize) => epoch_steps;
});

impl NysSvrgConfig {
    /// The paper's convex setting: 50 sampled columns of the whole data set's curvature in each
    /// epoch, damping 0.1, a random snapshot, and the learning rate as given.
    pub fn paper() -> Self {
        Self { shared: Settings::paper(1), auto_step: false, snapshot: Snapshot::Random, epoch_steps: None }
    }

    /// [`paper`](Self::paper) with the paper's network figures: `log2(parameters)` columns on
    /// `min(6400, samples / 100)` samples, and epochs of 200 steps.
    pub fn paper_network(parameters: usize, samples: usize) -> Self {
        Self {
            shared: Settings::paper_network(parameters, samples, 1),
            epoch_steps: Some(200),
            ..Self::paper()
        }
    }

    /// Names the first invalid setting. Each call of the optimizer checks this too.
    pub fn validate(&self) -> Result<()> {
        self.shared.validate()?;
        check_count("epoch_steps", self.epoch_steps)
    }

    /// The shared settings, if all are valid.
    pub(super) fn checked(&self, lr: LearningRate) -> Result<&Settings> {
        check_size("lr", lr).and(self.validate()).map(|()| &self.shared)
    }
}
