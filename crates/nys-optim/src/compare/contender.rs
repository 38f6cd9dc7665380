//! An optimizer in a comparison.

use burn::optim::{AdamWConfig, ModuleOptimizer};
use serde::Serialize;
use serde::de::DeserializeOwned;
use serde_json::Value;

use crate::optimizers::kron::config::NysKronConfig;

/// The settings of the optimizer that a [`Trial`](crate::Trial) is for.
#[derive(Debug, Clone)]
#[non_exhaustive]
pub enum OptimizerSettings {
    /// AdamW's.
    AdamW(AdamWConfig),
    /// NysKron's, with or without its dense stage.
    NysKron(NysKronConfig),
    /// Those of a rival, which only its own function knows.
    Rival,
}

pub(super) struct Contender<'a> {
    pub name: String,
    pub settings: OptimizerSettings,
    pub init: Box<dyn Fn() -> ModuleOptimizer + 'a>,
}

impl<'a> Contender<'a> {
    pub fn adamw(name: &str, config: AdamWConfig) -> Self {
        Self {
            settings: OptimizerSettings::AdamW(config.clone()),
            ..Self::rival(name, move || config.init())
        }
    }

    pub fn nys_kron(name: &str, config: NysKronConfig) -> Self {
        Self {
            settings: OptimizerSettings::NysKron(config.clone()),
            ..Self::rival(name, move || config.init())
        }
    }

    pub fn rival(name: &str, init: impl Fn() -> ModuleOptimizer + 'a) -> Self {
        Self { name: name.into(), settings: OptimizerSettings::Rival, init: Box::new(init) }
    }
}

impl OptimizerSettings {
    /// As a store holds them.
    pub(super) fn to_json(&self) -> Value {
        match self {
            Self::AdamW(config) => json(config),
            Self::NysKron(config) => json(config),
            Self::Rival => Value::Null,
        }
    }

    /// Whether these are the `stored` ones. A key that an earlier release did not write has its default.
    pub(super) fn equal(&self, stored: &Value) -> bool {
        fn completed<C: Serialize + DeserializeOwned>(stored: &Value) -> Option<Value> {
            C::deserialize(stored).ok().as_ref().map(json)
        }
        let stored = match self {
            Self::AdamW(_) => completed::<AdamWConfig>(stored),
            Self::NysKron(_) => completed::<NysKronConfig>(stored),
            Self::Rival => Some(stored.clone()),
        };
        stored == Some(self.to_json())
    }
}

fn json(config: &impl Serialize) -> Value {
    serde_json::to_value(config).unwrap_or_default()
}
