//! NysKron's part of Burn's optimizer records.

use std::collections::{BTreeMap, HashMap};
use std::path::Path;

use burn::module::{Module, ModuleVisitor, Param};
use burn::optim::{ModuleOptimizer, OptimizerRecord, RecordState, StateSink, StateSource};
use burn::tensor::{Device, Tensor, TensorData};
use burn_pack::{Reader, Scalar};
use nys_core::Result;

use super::config::NysKronConfig;
use super::fields::Fields;
use super::formats;
use super::optimizer::NysKron;
use super::state::{Counts, NysKronState, Review, Role};
use super::stored::{Core, Extent, Extras, Field, Stages, Stored};
use crate::burnpack::{check_format, open, read_tensors, unusable};

/// The format that this release writes. It reads this one and every earlier one.
const FORMAT: u32 = 4;
const FORMAT_KEY: &str = "nys_kron_format";

impl NysKronState {
    fn read(prefix: &str, source: &mut StateSource, device: &Device) -> Result<Self> {
        let fields = &mut Fields { prefix, source, device };
        let format = fields.count(FORMAT_KEY).map_err(|_| unusable("it was not written by NysKron"))?;
        check_format(format, FORMAT)?;
        if format < FORMAT.into() {
            return formats::read(format, fields);
        }
        let counts = Counts {
            steps: fields.count("steps")?,
            momentum: fields.optional_number("momentum_count")?,
            squares: fields.number("squares_count")?,
        };
        let number = fields.count("role")?;
        let role = [Role::Plain, Role::Table, Role::Matrix].into_iter().find(|&role| role as u64 == number);
        let stored = read_stored(fields)?;
        Ok(Self {
            counts,
            role: role.ok_or_else(|| fields.damaged("role"))?,
            review: Review::due_if(fields.count("review_due")? == 1),
            ignored: fields.tensor("ignored", [Some(1)])?,
            stored,
            parked: None,
        })
    }
}

/// The lengths that a state's tensors have shown so far. All later ones must agree.
#[derive(Default)]
struct Lengths {
    matrices: Option<usize>,
    extents: Vec<(Extent, usize)>,
}

impl Lengths {
    fn of(&self, extent: Extent) -> Option<usize> {
        let sides = || self.of(Extent::Rows).zip(self.of(Extent::Columns));
        match extent {
            Extent::One => Some(1),
            Extent::Short => sides().map(|(rows, columns)| rows.min(columns)),
            Extent::Long => sides().map(|(rows, columns)| rows.max(columns)),
            _ => self.extents.iter().find(|(known, _)| *known == extent).map(|(_, length)| *length),
        }
    }

    fn read(&mut self, fields: &mut Fields, Field { name, shape }: Field) -> Result<Option<Tensor<3>>> {
        let found = fields.optional_tensor(name, [self.matrices, self.of(shape[0]), self.of(shape[1])])?;
        if let Some([matrices, rows, columns]) = found.as_ref().map(Tensor::dims) {
            self.matrices = Some(matrices);
            self.extents.extend([(shape[0], rows), (shape[1], columns)]);
        }
        Ok(found)
    }
}

fn read_stored(fields: &mut Fields) -> Result<Stored<Tensor<3>>> {
    let (mut lengths, has_stages) = (Lengths::default(), fields.count("has_stages")? == 1);
    let mut required =
        |field: Field, ()| lengths.read(fields, field)?.ok_or_else(|| fields.damaged(field.name));
    let core = Core::default().try_map(&mut required)?;
    let stages = has_stages.then(|| Stages::default().try_map(&mut required).map(Box::new)).transpose()?;
    let extras = Extras::default().try_map(&mut |field, ()| lengths.read(fields, field))?;
    if lengths.of(Extent::Tracked) > lengths.of(Extent::Short) {
        return Err(fields.damaged("directions"));
    }
    if extras.squares.is_none() && !has_stages {
        return Err(fields.damaged("squares"));
    }
    Ok(Stored { core, extras, stages })
}

impl RecordState for NysKronState {
    fn state_flatten(&self, prefix: &str, out: &mut StateSink) {
        let mut settled = self.clone();
        settled.settle();
        out.push_scalar(prefix, FORMAT_KEY, Scalar::UInt(FORMAT.into()));
        out.push_scalar(prefix, "steps", Scalar::UInt(self.counts.steps));
        out.push_scalar(prefix, "role", Scalar::UInt(self.role as u64));
        out.push_scalar(prefix, "review_due", Scalar::UInt(self.review.is_pending().into()));
        out.push_scalar(prefix, "has_stages", Scalar::UInt(settled.stored.stages.is_some().into()));
        out.push_scalar(prefix, "squares_count", Scalar::from(self.counts.squares));
        if let Some(count) = self.counts.momentum {
            out.push_scalar(prefix, "momentum_count", Scalar::from(count));
        }
        out.push_tensor(prefix, "ignored", settled.ignored.into_data());
        settled.stored.map(|field, tensor| out.push_tensor(prefix, field.name, tensor.into_data()));
    }

    fn state_unflatten(prefix: &str, source: &mut StateSource, device: &Device) -> Option<Self> {
        // Burn gives this no way to fail. `NysKronConfig::load` does.
        Self::read(prefix, source, device)
            .inspect_err(|error| log::error!("NysKron starts over: {error}"))
            .ok()
    }
}

impl NysKron {
    /// Succeeds if `record` holds NysKron's state for parameters of `model`, and nothing else.
    ///
    /// Burn's `load_record` has no error to return: it starts over on whatever it cannot read.
    pub fn check_record(record: OptimizerRecord, model: &impl Module) -> Result<OptimizerRecord> {
        let bytes = record.into_bytes().map_err(unusable)?;
        let record = || OptimizerRecord::from_bytes(bytes.clone()).map_err(unusable);
        check(open(record()?)?, model)?;
        record()
    }
}

impl NysKronConfig {
    /// The optimizer with the state that `ModuleOptimizer::save` wrote for `model`. Unlike Burn's
    /// `load`, it fails on a record that is foreign, newer or for another model.
    pub fn load(&self, path: impl AsRef<Path>, model: &impl Module) -> Result<ModuleOptimizer> {
        let record = NysKron::check_record(OptimizerRecord::load(path).map_err(unusable)?, model)?;
        Ok(self.try_init()?.load_record(record))
    }
}

fn check(reader: Reader, model: &impl Module) -> Result<()> {
    let mut shapes = Shapes::default();
    model.visit(&mut shapes);
    let scalars = reader.scalars().clone();
    let mut ids: Vec<String> = reader.metadata().keys().cloned().collect();
    let tensors: BTreeMap<String, TensorData> = read_tensors(reader)?;
    ids.extend(
        scalars.keys().chain(tensors.keys()).filter_map(|name| name.split('.').next().map(String::from)),
    );
    ids.sort();
    ids.dedup();
    let mut source = StateSource::new(scalars);
    tensors.into_iter().for_each(|(name, data)| source.insert_tensor(name, data));
    let device = model.devices().into_iter().next().unwrap_or_default().inner();
    ids.iter().try_for_each(|id| {
        let state = NysKronState::read(id, &mut source, &device)?;
        if shapes.0.get(id).and_then(|shape| state.fitted(shape)).is_some() {
            return Ok(());
        }
        Err(unusable(format!(
            "it is for another model, with a parameter {id}: load that model's own record first"
        )))
    })
}

/// Each parameter's shape, by its id as records spell it.
#[derive(Default)]
struct Shapes(HashMap<String, Vec<usize>>);

impl ModuleVisitor for Shapes {
    fn visit_float<const D: usize>(&mut self, param: &Param<Tensor<D>>) {
        self.0.insert(param.id.val().to_string(), param.lazy_shape().to_vec());
    }
}
