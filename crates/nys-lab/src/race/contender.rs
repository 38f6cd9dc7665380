//! The optimizers in the race.

use burn::optim::{AdamWConfig, ModuleOptimizer};
use nys_cli::train::muon_with_decay;
use nys_optim::NysKronConfig;

use super::models::Model;
use super::soap::Soap;

/// The iterations of the dense stage, as the manual advises.
const NEWTON_SCHULZ_STEPS: usize = 3;

/// An optimizer with all its settings but the learning rate and the weight decay.
#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Contender {
    AdamW {
        beta_2: f32,
        epsilon: f32,
    },
    /// With its defaults.
    NysKron,
    /// With its dense stage.
    DenseNysKron,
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

    /// Its name in tables, and on the command line.
    pub fn name(self) -> &'static str {
        match self {
            Self::AdamW { .. } => "adamw",
            Self::NysKron => "nys-kron",
            Self::DenseNysKron => "nys-kron-dense",
            Self::Muon => "muon",
            Self::Soap => "soap",
        }
    }

    pub fn named(name: &str) -> Result<Self, String> {
        let all = [Self::ADAMW[0], Self::NysKron, Self::DenseNysKron, Self::Muon, Self::Soap];
        let found = all.into_iter().find(|contender| contender.name() == name);
        found.ok_or_else(|| format!("the optimizers are {}", all.map(Self::name).join(", ")))
    }

    /// Its settings, if it is NysKron.
    pub fn nys_kron_config(self) -> Option<NysKronConfig> {
        match self {
            Self::NysKron => Some(NysKronConfig::new()),
            Self::DenseNysKron => Some(NysKronConfig::new().with_newton_schulz_steps(NEWTON_SCHULZ_STEPS)),
            _ => None,
        }
    }

    pub fn init(self, model: &Model, weight_decay: f32) -> ModuleOptimizer {
        match self {
            Self::AdamW { beta_2, epsilon } => AdamWConfig::new()
                .with_beta_2(beta_2)
                .with_epsilon(epsilon)
                .with_weight_decay(weight_decay)
                .init(),
            Self::NysKron | Self::DenseNysKron => {
                self.nys_kron_config().unwrap_or_default().with_weight_decay(weight_decay).init()
            }
            Self::Muon => muon_with_decay(model, weight_decay),
            Self::Soap => Soap { weight_decay: weight_decay.into(), ..Soap::default() }.into(),
        }
    }
}
