//! NysKron's part of Burn's optimizer records.

use std::collections::{BTreeMap, HashMap};
use std::path::Path;

use burn::module::{Module, ModuleVisitor, Param};
use burn::optim::{ModuleOptimizer, OptimizerRecord, RecordState, StateSink, StateSource};
use burn::tensor::{Device, Tensor, TensorData};
use burn_pack::{Reader, Scalar};
use nys_core::Result;

use super::config::NysKronConfig;
use super::factor::Factor;
use super::fields::Fields;
use super::format_1;
use super::optimizer::NysKron;
use super::state::{NysKronState, Review, Whitening};
use crate::burnpack::{check_format, open, read_tensors, unusable};

/// The format that this release writes. It reads this one and every earlier one.
const FORMAT: u32 = 3;
const FORMAT_KEY: &str = "nys_kron_format";

impl NysKronState {
    fn read(prefix: &str, source: &mut StateSource, device: &Device) -> Result<Self> {
        let fields = &mut Fields { prefix, source, device };
        let format = fields.count(FORMAT_KEY).map_err(|_| unusable("it was not written by NysKron"))?;
        check_format(format, FORMAT)?;
        if format == 1 {
            return format_1::read(fields);
        }
        // Format 2 has no `momentum_count`, `peaks` or `review_due`. Its `column_scales` and `phase` are no
        // part of today's rule.
        let review_due = format > 2 && fields.count("review_due")? == 1;
        let momentum: Tensor<3> = fields.tensor("momentum", [None; 3])?;
        let whole = momentum.dims().map(Some);
        let [matrices, rows, _] = whole;
        let whitened = fields.count("whitened")? == 1;
        Ok(Self {
            steps: fields.count("steps")?,
            review: Review::due_if(review_due),
            momentum_count: fields.optional_number("momentum_count")?,
            squares: fields.tensor("squares", whole)?,
            squares_count: fields.number("squares_count")?,
            peaks: fields.optional_tensor("peaks", whole)?,
            activity: fields.tensor("activity", [matrices, rows, Some(1)])?,
            whitening: whitened.then(|| read_whitening(fields, whole)).transpose()?,
            remainder: fields.optional_tensor("remainder", whole)?,
            ignored: fields.tensor("ignored", [Some(1)])?,
            momentum,
        })
    }
}

fn read_whitening(fields: &mut Fields, [matrices, rows, columns]: [Option<usize>; 3]) -> Result<Whitening> {
    let one = Some(1);
    let mut factor = |name: &str, side| -> Result<Factor> {
        let basis = fields.tensor(&format!("{name}.basis"), [matrices, None, side])?;
        let rank = Some(basis.dims()[1]);
        Ok(Factor {
            basis,
            products: fields.tensor(&format!("{name}.products"), [matrices, rank, side])?,
            gains: fields.tensor(&format!("{name}.gains"), [matrices, rank, one])?,
            trace: fields.tensor(&format!("{name}.trace"), [matrices, one, one])?,
        })
    };
    Ok(Whitening {
        rows: factor("rows", rows)?,
        columns: factor("columns", columns)?,
        adam_energy: fields.tensor("adam_energy", [matrices, one, one])?,
        whitened_energy: fields.tensor("whitened_energy", [matrices, one, one])?,
    })
}

impl RecordState for NysKronState {
    fn state_flatten(&self, prefix: &str, out: &mut StateSink) {
        out.push_scalar(prefix, FORMAT_KEY, Scalar::UInt(FORMAT.into()));
        out.push_scalar(prefix, "steps", Scalar::UInt(self.steps));
        out.push_scalar(prefix, "review_due", Scalar::UInt(self.review.is_pending().into()));
        out.push_scalar(prefix, "whitened", Scalar::UInt(self.whitening.is_some().into()));
        out.push_scalar(prefix, "squares_count", Scalar::from(self.squares_count));
        if let Some(count) = self.momentum_count {
            out.push_scalar(prefix, "momentum_count", Scalar::from(count));
        }
        out.push_tensor(prefix, "ignored", self.ignored.to_data());
        let mut put = |name: &str, tensor: &Tensor<3>| out.push_tensor(prefix, name, tensor.to_data());
        put("momentum", &self.momentum);
        put("squares", &self.squares);
        put("activity", &self.activity);
        if let Some(peaks) = &self.peaks {
            put("peaks", peaks);
        }
        if let Some(remainder) = &self.remainder {
            put("remainder", remainder);
        }
        let Some(whitening) = &self.whitening else { return };
        put("adam_energy", &whitening.adam_energy);
        put("whitened_energy", &whitening.whitened_energy);
        for (name, factor) in [("rows", &whitening.rows), ("columns", &whitening.columns)] {
            put(&format!("{name}.basis"), &factor.basis);
            put(&format!("{name}.products"), &factor.products);
            put(&format!("{name}.gains"), &factor.gains);
            put(&format!("{name}.trace"), &factor.trace);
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
