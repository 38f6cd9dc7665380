//! An optimizer's state between calls. A call works on a copy, which is kept only if it succeeds.

use std::ops::ControlFlow;
use std::sync::Arc;

use burn::module::Module;
use burn::tensor::Tensor;
use burn_pack::Reader;
use nys_core::internal::check_count;
use nys_core::{Error, Result, Space};
use serde::{Deserialize, Serialize};

use crate::module::{Layout, ModuleObjective, Probe, Source};
use crate::problem::{Problem, check_finite};
use crate::progress::repeat;
use crate::record::Record;
use crate::settings::Settings;
use crate::tuner::check_budget;
use crate::{Loss, Objective, Report, StepError, StepResult, Stop, Warning};

/// What one algorithm remembers. Cloning it copies no tensor.
pub(crate) trait State: Clone + Default {
    /// Its name in records.
    const NAME: &'static str;

    fn save(&self, record: &mut Record) -> Result<()>;

    fn load(record: &Record, space: &Space) -> Result<Self>;
}

/// The parameters that a state belongs to.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
pub(crate) struct Signature {
    pub shapes: Vec<Vec<usize>>,
    pub trainable: Vec<bool>,
}

impl Signature {
    /// Fails unless `other` is the same model, whatever is frozen in it.
    pub fn check(&self, other: &Self) -> Result<()> {
        if self.shapes == other.shapes {
            return Ok(());
        }
        let at = self.shapes.iter().zip(&other.shapes).take_while(|(a, b)| a == b).count();
        Err(Error::Mismatch(format!(
            "this optimizer's state or record is for another model (parameter {at} had shape {:?}, \
             and has {:?}): start a new optimizer",
            self.shapes.get(at),
            other.shapes.get(at)
        )))
    }
}

#[derive(Debug, Clone, Default)]
pub(crate) struct Memory<S> {
    stage: Stage<S>,
    signature: Option<Signature>,
    /// Drawn once from the user's random stream. It makes dropout masks depend on the user's seed,
    /// yet repeat after a resume.
    salt: Option<u64>,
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

impl<S: State> Memory<S> {
    pub fn read(reader: Reader) -> Result<Self> {
        let record = Record::read(reader, S::NAME)?;
        let (signature, salt): (Option<Signature>, _) = (record.get("model")?, record.get("salt")?);
        let stage = if signature.is_some() { Stage::Loaded(Arc::new(record)) } else { Stage::New };
        Ok(Self { stage, signature, salt })
    }

    pub fn record(&self) -> Result<Record> {
        let mut record = Record::new(S::NAME);
        match &self.stage {
            Stage::New => {}
            Stage::Loaded(loaded) => record = Record::clone(loaded),
            Stage::Live { state, .. } => state.save(&mut record)?,
        }
        record.put("model", &self.signature)?;
        record.put("salt", &self.salt)?;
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
        if !same && self.signature.replace(signature.clone()).is_some() {
            log::warn!("{}", Warning::Restarted);
            report.warning = Some(Warning::Restarted);
        }
        Ok((result, report))
    }

    /// Runs `work` on a module's flat weights, and writes the result back.
    pub fn on_module<'a, M: Module, B: Clone>(
        &mut self,
        settings: Result<&Settings>,
        model: M,
        data: Source<'a, B>,
        loss: impl FnMut(&M, &B) -> Loss + 'a,
        work: impl FnOnce(&mut S, &Problem<ModuleObjective<'a, M, B>>, Tensor<1>) -> Result<(Tensor<1>, Report)>,
    ) -> StepResult<M> {
        let attempt = || {
            let settings = settings?;
            let (layout, weights) = Layout::flatten(&model)?;
            let (signature, space) = (layout.signature.clone(), layout.space.clone());
            check_budget(settings, &space, settings.rank.unwrap_or(1))?;
            let probe = Probe::new(model.clone(), layout, self.salt, loss)?;
            let salt = probe.salt();
            let objective = ModuleObjective::new(probe, data);
            let problem = Problem::new(&objective, settings, space.clone())?;
            let (weights, report) = self
                .transact(&signature, &space, |state| checked(&problem, work(state, &problem, weights)?))?;
            self.salt = Some(salt);
            Ok((objective.finish(&weights), report))
        };
        attempt().map_err(|error| StepError::new(model, error))
    }

    /// Runs `epoch` on an objective until there is a reason to stop.
    pub fn minimize<O: Objective>(
        &mut self,
        settings: &Settings,
        objective: &O,
        weights: Tensor<1>,
        max_epochs: usize,
        mut observe: impl FnMut(&Tensor<1>, &Report) -> ControlFlow<()>,
        mut epoch: impl FnMut(&mut S, &Problem<O>, Tensor<1>) -> Result<(Tensor<1>, Report)>,
    ) -> Result<(Tensor<1>, Report)> {
        check_count("max_epochs", max_epochs)?;
        let space = Space::of(&weights)?;
        check_budget(settings, &space, settings.rank.unwrap_or(1))?;
        let signature = Signature { shapes: vec![vec![space.dim()]], trainable: vec![true] };
        repeat(weights.inner(), max_epochs, |weights| {
            let problem = Problem::new(objective, settings, space.clone())?;
            let (weights, mut report) = self
                .transact(&signature, &space, |state| checked(&problem, epoch(state, &problem, weights)?))?;
            if observe(&weights, &report).is_break() {
                report.stop.get_or_insert(Stop::Interrupted);
            }
            Ok((weights, report))
        })
    }
}

fn checked<O: Objective>(
    problem: &Problem<O>,
    (weights, report): (Tensor<1>, Report),
) -> Result<(Tensor<1>, Report)> {
    check_finite(&weights, "update")?;
    Ok((weights, Report { evaluations: problem.evaluations(), ..report }))
}
