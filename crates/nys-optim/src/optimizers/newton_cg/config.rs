//! The settings of `NysNewtonCg`.

use nys_core::Result;
use nys_core::internal::checks::check_count;
use serde::{Deserialize, Serialize};

use crate::whole_model::settings::{Settings, shared_settings};

/// Settings of [`NysNewtonCg`](crate::NysNewtonCg). Whatever is not set tunes itself.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct NysNewtonCgConfig {
    #[serde(flatten)]
    pub(super) shared: Settings,
    pub(super) max_cg_iterations: usize,
}

impl Default for NysNewtonCgConfig {
    fn default() -> Self {
        Self { shared: Settings::default(), max_cg_iterations: 250 }
    }
}

shared_settings!(NysNewtonCgConfig {
    /// Allows this many conjugate-gradient iterations in a step. Default: 250.
    with_max_cg_iterations(iterations: usize) => max_cg_iterations;
});

impl NysNewtonCgConfig {
    /// Names the first invalid setting. Each step checks this too.
    pub fn validate(&self) -> Result<()> {
        self.shared.validate()?;
        check_count("max_cg_iterations", self.max_cg_iterations)
    }

    /// The shared settings, if all are valid.
    pub(super) fn checked(&self) -> Result<&Settings> {
        self.validate().map(|()| &self.shared)
    }
}
