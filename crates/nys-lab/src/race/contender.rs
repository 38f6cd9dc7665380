//! The optimizers in the race.

use burn::optim::{AdamWConfig, ModuleOptimizer};
use nys_cli::train::muon_for;
use nys_optim::NysKronConfig;

use super::models::Model;
use super::soap::Soap;

/// An optimizer with all its settings but the rate. Each has a weight decay of 1e-4.
#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Contender {
    AdamW {
        beta_2: f32,
        epsilon: f32,
    },
    /// With its defaults.
    NysKron,
    Muon,
    Soap,
}

impl Contender {
    /// The settings that AdamW's search covers.
    pub const ADAMW: [Self; 4] = [
        Self::AdamW { beta_2: 0.99, epsilon: 1e-8 },
        Self::AdamW { beta_2: 0.999, epsilon: 1e-8 },
        Self::AdamW { beta_2: 0.99, epsilon: 1e-5 },
        Self::AdamW { beta_2: 0.999, epsilon: 1e-5 },
    ];

    /// The optimizers that climb the same ladder as NysKron.
    pub const RIVALS: [Self; 2] = [Self::Muon, Self::Soap];

    pub fn init(self, model: &Model) -> ModuleOptimizer {
        match self {
            Self::AdamW { beta_2, epsilon } => {
                AdamWConfig::new().with_beta_2(beta_2).with_epsilon(epsilon).init()
            }
            Self::NysKron => NysKronConfig::new().init(),
            Self::Muon => muon_for(model),
            Self::Soap => Soap::default().into(),
        }
    }
}
