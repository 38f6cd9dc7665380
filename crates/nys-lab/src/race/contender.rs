//! The optimizers in the race.

use burn::module::{Module, ModuleVisitor, Param, ParamGroup, ParamId};
use burn::optim::{AdamWConfig, ModuleOptimizer};
use burn::tensor::Tensor;
use nys_optim::NysKronConfig;

use super::models::Model;
use super::soap::Soap;
use crate::train::stepper::muon_for;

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
            Self::Muon => {
                let mut hidden = HiddenMatrices::default();
                model.visit(&mut hidden);
                muon_for(ParamGroup::from_ids(hidden.ids))
            }
            Self::Soap => Soap::default().into(),
        }
    }
}

/// The matrices that Muon takes. As its authors advise, embeddings and the heads of language models are
/// left to AdamW.
#[derive(Default)]
struct HiddenMatrices {
    path: Vec<String>,
    has_table: bool,
    ids: Vec<ParamId>,
}

impl ModuleVisitor for HiddenMatrices {
    fn enter_module(&mut self, name: &str, container: &str) {
        self.path.push(if container.ends_with("Embedding") { "table" } else { name }.into());
    }

    fn exit_module(&mut self, _name: &str, _container: &str) {
        self.path.pop();
    }

    fn visit_float<const D: usize>(&mut self, param: &Param<Tensor<D>>) {
        let inside = |part: &str| self.path.iter().any(|name| name == part);
        let (is_table, is_head) = (inside("table"), inside("head"));
        self.has_table |= is_table;
        if D == 2 && !is_table && !(is_head && self.has_table) {
            self.ids.push(param.id);
        }
    }
}
