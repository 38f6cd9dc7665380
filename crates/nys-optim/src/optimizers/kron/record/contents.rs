//! A whole record of Burn's `ModuleOptimizer`, checked before Burn sees it. Burn panics on some damage.

use std::collections::{BTreeMap, BTreeSet};

use burn::optim::{OptimizerRecord, StateSink, StateSource};
use burn::tensor::{Device, TensorData};
use burn_pack::{Reader, Scalar, Writer};
use nys_core::{Error, Result};

use super::{FORMAT_KEY, adam};
use crate::burnpack::{read_tensors_with, unusable};
use crate::optimizers::kron::state::NysKronState;

/// Burn's scalar for the rank of each parameter.
const RANK_KEY: &str = "__rank";

/// Each parameter's part of a record, by its id.
#[derive(Default)]
pub struct Contents(pub BTreeMap<u64, Part>);

/// Its fields, by their names without the id.
#[derive(Default)]
pub struct Part {
    pub path: Option<String>,
    scalars: BTreeMap<String, Scalar>,
    tensors: BTreeMap<String, TensorData>,
}

/// The id that the `name` of a field starts with, and the rest.
fn split(name: &str) -> Result<(u64, String)> {
    let (id, rest) = name.split_once('.').unwrap_or((name, ""));
    let foreign =
        |_| unusable(format!("it was not written by NysKron, AdamW or Adam: it has a field `{name}`"));
    Ok((id.parse().map_err(foreign)?, rest.into()))
}

impl Contents {
    pub fn read(reader: Reader) -> Result<Self> {
        let mut parts: BTreeMap<u64, Part> = BTreeMap::new();
        for (name, path) in reader.metadata() {
            parts.entry(split(name)?.0).or_default().path = Some(path.clone());
        }
        for (name, &value) in reader.scalars() {
            let (id, name) = split(name)?;
            parts.entry(id).or_default().scalars.insert(name, value);
        }
        let mut names = BTreeSet::new();
        let check =
            |name: &str, id: Option<u64>| match id == Some(split(name)?.0) && names.insert(name.to_owned()) {
                true => Ok(()),
                false => Err(unusable(format!("`{name}` stands twice, or lacks its parameter's id"))),
            };
        for (name, data) in read_tensors_with(reader, check)? {
            let (id, name) = split(&name)?;
            parts.entry(id).or_default().tensors.insert(name, data);
        }
        Ok(Self(parts))
    }

    pub fn into_record(self) -> Result<OptimizerRecord> {
        let tensor = |id: u64, name: &str, data: &TensorData| {
            let (bytes, shape, dtype) = data.clone().into_parts();
            burn_pack::Tensor::new(format!("{id}.{name}"), dtype, shape, Some(id), bytes)
        };
        let tensors = self
            .0
            .iter()
            .flat_map(|(&id, part)| part.tensors.iter().map(move |(name, data)| tensor(id, name, data)));
        let mut writer = Writer::new(tensors.collect());
        for (id, part) in self.0 {
            for (name, value) in part.scalars {
                writer = writer.with_scalar(&format!("{id}.{name}"), value);
            }
            if let Some(path) = part.path {
                writer = writer.with_metadata(&id.to_string(), &path);
            }
        }
        OptimizerRecord::from_bytes(writer.into_bytes().map_err(unusable)?).map_err(unusable)
    }
}

impl Part {
    /// The part of a parameter of `rank`, with the fields in `sink`.
    pub fn new(path: Option<String>, rank: usize, sink: StateSink) -> Self {
        let scalars = sink.scalars.into_iter().chain([(RANK_KEY.into(), Scalar::from(rank))]).collect();
        Self { path, scalars, tensors: sink.tensors.into_iter().collect() }
    }

    pub fn is_nys_krons(&self) -> bool {
        self.scalars.contains_key(FORMAT_KEY)
    }

    pub fn has_tensors(&self) -> bool {
        !self.tensors.is_empty()
    }

    pub fn is_adams(&self) -> bool {
        self.tensors.contains_key(adam::MEAN_SQUARE)
    }

    /// Succeeds if this can be some optimizer's part for the parameter `id`, which has `shape` in the model, if any.
    pub fn check_rank(&self, id: u64, shape: Option<&[usize]>) -> Result<()> {
        let rank = self.scalars.get(RANK_KEY).and_then(|&rank| usize::try_from(rank).ok());
        let rank = rank.ok_or_else(|| unusable(format!("`{id}.{RANK_KEY}` is missing")))?;
        shape
            .is_some_and(|shape| shape.len() == rank && !shape.contains(&0))
            .then_some(())
            .ok_or_else(|| another_model(id))
    }

    /// The same for an optimizer whose fields are unknown. None of Burn's holds a tensor that is larger than its parameter.
    pub fn check_foreign(&self, id: u64, shape: Option<&[usize]>) -> Result<()> {
        self.check_rank(id, shape)?;
        let size: usize = shape.unwrap_or_default().iter().product();
        let fits = |data: &TensorData| data.num_elements() < size || Some(&data.shape()[..]) == shape;
        self.tensors.values().all(fits).then_some(()).ok_or_else(|| another_model(id))
    }

    /// The bytes of its tensors.
    pub fn bytes(&self) -> usize {
        self.tensors.values().map(|data| data.as_bytes().len()).sum()
    }

    /// The state of the parameter `id`, which has `shape` in the model, if the model has it.
    pub fn state(&self, id: u64, shape: Option<&[usize]>, device: &Device) -> Result<NysKronState> {
        let named = |name: &String| format!("{id}.{name}");
        let mut source =
            StateSource::new(self.scalars.iter().map(|(name, &value)| (named(name), value)).collect());
        self.tensors.iter().for_each(|(name, data)| source.insert_tensor(named(name), data.clone()));
        let state = NysKronState::read(&id.to_string(), &mut source, device)?;
        self.check_rank(id, shape)?;
        shape.and_then(|shape| state.fitted(shape)).ok_or_else(|| another_model(id))
    }
}

fn another_model(id: u64) -> Error {
    unusable(format!("it is for another model, with a parameter {id}: load that model's own record first"))
}
