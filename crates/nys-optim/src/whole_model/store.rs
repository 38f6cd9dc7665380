//! An optimizer's state between calls. A call works on a copy, which is kept only if it succeeds.

use std::ops::ControlFlow;
use std::sync::Arc;

use burn::tensor::Tensor;
use burn_pack::Reader;
use nys_core::internal::checks::check_count;
use nys_core::{Result, Space};

use super::budget::check_budget;
use super::finite::check_finite;
use super::objective::Objective;
use super::penalised::PenalisedObjective;
use super::progress::repeat;
use super::record::Record;
use super::report::{Report, Stop, Warning};
use super::settings::Settings;
use super::signature::Signature;
use super::stream::Randomness;

/// What one algorithm remembers. Cloning it copies no tensor.
pub(crate) trait State: Clone + Default {
    /// Its name in records.
    const NAME: &'static str;

    fn save(&self, record: &mut Record) -> Result<()>;

    fn load(record: &Record, space: &Space) -> Result<Self>;
}

/// Holds a state between calls, with the model that it belongs to.
#[derive(Debug, Clone, Default)]
pub(crate) struct StateStore<S> {
    stage: Stage<S>,
    signature: Option<Signature>,
    pub randomness: Randomness,
}

#[derive(Debug, Clone, Default)]
enum Stage<S> {
    #[default]
    New,
    /// On the host until a call shows which device the model is on.
    Loaded(Arc<Record>),
    Live {
        state: Box<S>,
        space: Space,
    },
}

impl<S: State> StateStore<S> {
    pub fn read(reader: Reader) -> Result<Self> {
        let record = Record::read(reader, S::NAME)?;
        let (signature, salt): (Option<Signature>, _) = (record.get("model")?, record.get("salt")?);
        let stage = if signature.is_some() { Stage::Loaded(Arc::new(record)) } else { Stage::New };
        Ok(Self { stage, signature, randomness: Randomness { draws: None, salt } })
    }

    pub fn record(&self) -> Result<Record> {
        let mut record = Record::new(S::NAME);
        match &self.stage {
            Stage::New => {}
            Stage::Loaded(loaded) => record = Record::clone(loaded),
            Stage::Live { state, .. } => state.save(&mut record)?,
        }
        record.put("model", &self.signature)?;
        record.put("salt", &self.randomness.salt)?;
        Ok(record)
    }

    pub fn signature(&self) -> Option<&Signature> {
        self.signature.as_ref()
    }

    pub fn live(&self) -> Option<&S> {
        match &self.stage {
            Stage::Live { state, .. } => Some(state),
            _ => None,
        }
    }

    pub fn live_mut(&mut self) -> Option<&mut S> {
        match &mut self.stage {
            Stage::Live { state, .. } => Some(state),
            _ => None,
        }
    }

    /// Runs `work` on a copy of the state in `space`, and keeps the copy if it succeeds.
    pub fn transact<T>(
        &mut self,
        signature: &Signature,
        space: &Space,
        work: impl FnOnce(&mut S) -> Result<(T, Report)>,
    ) -> Result<(T, Report)> {
        self.signature.iter().try_for_each(|known| known.check(signature))?;
        let same = self.signature.as_ref() == Some(signature);
        let mut state = match &self.stage {
            Stage::Live { state, space: home } if same && home == space => S::clone(state),
            _ => {
                space.verify()?;
                // With other layers frozen, the weights are another vector: the state starts over.
                if same { S::load(&self.record()?, space)? } else { S::default() }
            }
        };
        let (result, mut report) = work(&mut state)?;
        self.stage = Stage::Live { state: Box::new(state), space: space.clone() };
        let restarted = !same && self.signature.is_some();
        if !same {
            self.signature = Some(signature.clone());
        }
        if restarted {
            log::warn!("{}", Warning::Restarted);
            report.warning = Some(Warning::Restarted);
        }
        Ok((result, report))
    }

    /// Runs `epoch` on an objective until there is a reason to stop.
    pub fn minimize<O: Objective>(
        &mut self,
        settings: &Settings,
        objective: &O,
        weights: Tensor<1>,
        max_epochs: usize,
        mut observe: impl FnMut(&Tensor<1>, &Report) -> ControlFlow<()>,
        mut epoch: impl FnMut(&mut S, &PenalisedObjective<O>, Tensor<1>) -> Result<(Tensor<1>, Report)>,
    ) -> Result<(Tensor<1>, Report)> {
        check_count("max_epochs", max_epochs)?;
        let space = Space::of(&weights)?;
        check_budget(settings, &space, settings.rank.unwrap_or(1))?;
        let signature = Signature { shapes: vec![vec![space.dim()]], trainable: vec![true] };
        repeat(weights.inner(), max_epochs, |weights| {
            let problem = PenalisedObjective::new(objective, settings, space.clone())?;
            let (weights, mut report) = self
                .transact(&signature, &space, |state| checked(&problem, epoch(state, &problem, weights)?))?;
            if observe(&weights, &report).is_break() {
                report.stop.get_or_insert(Stop::Interrupted);
            }
            Ok((weights, report))
        })
    }
}

/// A call's result with its work counted, unless the weights are not finite.
pub(crate) fn checked<O: Objective>(
    problem: &PenalisedObjective<O>,
    (weights, report): (Tensor<1>, Report),
) -> Result<(Tensor<1>, Report)> {
    check_finite(&weights, "update")?;
    Ok((weights, Report { evaluations: problem.evaluations(), ..report }))
}

/// Gives an optimizer with a `config` and a `store` the methods that Burn's optimizers have.
macro_rules! record_methods {
    ($optimizer:ty) => {
        impl $optimizer {
            /// The whole state, random streams included. As in Burn, the config is not part of it.
            pub fn to_record(&self) -> nys_core::Result<burn::optim::OptimizerRecord> {
                burn::optim::OptimizerRecord::from_bytes(self.store.record()?.into_bytes()?)
                    .map_err($crate::burnpack::unusable)
            }

            /// This optimizer's config with the state in `record`. A foreign or newer record fails
            /// here, and one for another model fails at its first use.
            pub fn load_record(&self, record: burn::optim::OptimizerRecord) -> nys_core::Result<Self> {
                self.read($crate::burnpack::open(record)?)
            }

            /// Writes the state, and replaces a file whole or not at all. A symbolic link, a pipe or a device is
            /// written through. Any other path without an extension gets `.bpk`, as in Burn.
            pub fn save(&self, path: impl AsRef<std::path::Path>) -> nys_core::Result<()> {
                $crate::burnpack::save(self.store.record()?.into_writer()?, path.as_ref())
            }

            /// [`load_record`](Self::load_record) from a file.
            pub fn load(&self, path: impl AsRef<std::path::Path>) -> nys_core::Result<Self> {
                self.read(burn_pack::Reader::from_file(path).map_err($crate::burnpack::unusable)?)
            }

            pub(crate) fn read(&self, reader: burn_pack::Reader) -> nys_core::Result<Self> {
                Ok(Self {
                    config: self.config.clone(),
                    store: $crate::whole_model::store::StateStore::read(reader)?,
                })
            }
        }
    };
}

pub(crate) use record_methods;
