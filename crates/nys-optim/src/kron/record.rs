//! NysKron's part of Burn's optimizer records.

use std::collections::{BTreeMap, HashMap};
use std::path::Path;

use burn::module::{Module, ModuleVisitor, Param};
use burn::optim::{ModuleOptimizer, OptimizerRecord, RecordState, StateSink, StateSource};
use burn::tensor::{Device, Tensor, TensorData};
use burn_pack::{Reader, Scalar};
use nys_core::{Error, Result};

use super::factors::{Factors, Side};
use super::{NysKron, NysKronConfig, NysKronState, matrix_shape};
use crate::record::{check_format, open, read_tensors, unusable};

/// The format that this release writes. It reads this one and every earlier one.
const FORMAT: u32 = 1;
const FORMAT_KEY: &str = "nys_kron_format";
const SIDES: [&str; 2] = ["rows", "columns"];

impl NysKronState {
    fn read(prefix: &str, source: &mut StateSource, device: &Device) -> Result<Self> {
        let mut count = |name| source.take_scalar(prefix, name).and_then(|value| u64::try_from(value).ok());
        let (Some(format), steps) = (count(FORMAT_KEY), count("steps")) else {
            return Err(unusable("it was not written by NysKron"));
        };
        check_format(format, FORMAT)?;
        let mut take = |name: &str, shape: &dyn Fn([usize; 2]) -> bool| {
            let data =
                source.take_tensor(prefix, name).filter(|data| data.rank() == 2 && data.dtype().is_float());
            let data = data.filter(|data| shape(data.shape().dims()));
            let data = data.ok_or_else(|| unusable(format!("`{prefix}.{name}` is missing or misshapen")))?;
            let dtype = data.dtype();
            Ok::<_, Error>(Tensor::<2>::from_data(data, (device, dtype)))
        };
        let momentum = take("momentum", &|_| true)?;
        let shape = momentum.dims();
        let mut side = |axis: usize| {
            let name = SIDES[axis];
            let basis = take(&format!("{name}.basis"), &|found| found[1] == shape[axis])?;
            let products = take(&format!("{name}.products"), &|found| found == basis.dims())?;
            let gains = take(&format!("{name}.gains"), &|found| found == [basis.dims()[0], 1])?;
            Ok::<_, Error>(Side { basis, products, gains })
        };
        let sides = if shape[0] > 1 { Some([side(0)?, side(1)?]) } else { None };
        let energy = take("energy", &|found| found == if sides.is_some() { [1, 1] } else { shape })?;
        let factors =
            sides.map(|sides| take("trace", &|found| found == [1, 1]).map(|trace| Factors { sides, trace }));
        Ok(Self {
            steps: steps.ok_or_else(|| unusable("`steps` is missing"))?,
            momentum,
            energy,
            factors: factors.transpose()?,
            remainder: take("remainder", &|found| found == shape).ok(),
        })
    }
}

impl RecordState for NysKronState {
    fn state_flatten(&self, prefix: &str, out: &mut StateSink) {
        out.push_scalar(prefix, FORMAT_KEY, Scalar::UInt(FORMAT.into()));
        out.push_scalar(prefix, "steps", Scalar::UInt(self.steps));
        let mut put = |name: &str, tensor: &Tensor<2>| out.push_tensor(prefix, name, tensor.to_data());
        put("momentum", &self.momentum);
        put("energy", &self.energy);
        self.remainder.iter().for_each(|remainder| put("remainder", remainder));
        if let Some(factors) = &self.factors {
            put("trace", &factors.trace);
            for (name, side) in SIDES.iter().zip(&factors.sides) {
                put(&format!("{name}.basis"), &side.basis);
                put(&format!("{name}.products"), &side.products);
                put(&format!("{name}.gains"), &side.gains);
            }
        }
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
        if shapes.0.get(id) == Some(&state.momentum.dims()) {
            return Ok(());
        }
        Err(unusable(format!(
            "it is for another model, with a parameter {id}: load that model's own record first"
        )))
    })
}

/// Each parameter's matrix shape, by its id as records spell it.
#[derive(Default)]
struct Shapes(HashMap<String, [usize; 2]>);

impl ModuleVisitor for Shapes {
    fn visit_float<const D: usize>(&mut self, param: &Param<Tensor<D>>) {
        self.0.insert(param.id.val().to_string(), matrix_shape(param.lazy_shape().as_slice()));
    }
}
