//! Resuming from a record, with an error if it does not fit, and going back to AdamW.

use std::collections::HashMap;
use std::path::Path;

use burn::module::{Module, Param};
use burn::optim::{ModuleOptimizer, OptimizerRecord, StateSink};
use burn::tensor::{DType, Device, Tensor};
use burn_pack::Reader;
use nys_core::Result;

use super::record::adam;
use super::record::contents::{Contents, Part};
use crate::burnpack::{open, unusable};
use crate::optimizers::kron::config::NysKronConfig;
use crate::optimizers::kron::optimizer::NysKron;
use crate::parameters::{Visit, visit};

/// `optim`, with the state that `ModuleOptimizer::save` wrote for `model`. It keeps its groups, so build it as for a
/// new run. Load the model's own record first.
///
/// A group that was on AdamW or Adam may now be on NysKron. Any other group, such as one on SGD or Muon, must have its
/// old optimizer. Unlike Burn's `load`, this fails on a record that is damaged or for another model, and if any state
/// would be lost.
///
/// ```no_run
/// # use burn::{nn::LinearConfig, tensor::Device};
/// # let model = LinearConfig::new(3, 3).init(&Device::default());
/// let optim = nys_optim::NysKronConfig::new().init_decaying_matrices(&model)?;
/// let optim = nys_optim::resume(optim, "optim.bpk", &model)?;
/// # Ok::<(), nys_optim::Error>(())
/// ```
pub fn resume(
    optim: ModuleOptimizer,
    path: impl AsRef<Path>,
    model: &impl Module,
) -> Result<ModuleOptimizer> {
    let contents = Contents::read(Reader::from_file(path).map_err(unusable)?)?;
    let (shapes, device) = (visit(model, Shapes::default()), device_of(model));
    let mut paths = Vec::new();
    for (&id, part) in &contents.0 {
        if part.is_nys_krons() || part.is_adams() {
            part.state(id, shapes.of(id), &device)?;
        } else {
            part.check_foreign(id, shapes.of(id))?;
        }
        paths.push((id, part.path.clone().unwrap_or_else(|| id.to_string()), part.has_tensors()));
    }
    let optim = optim.load_record(contents.into_record()?);
    // Burn drops, in silence, what a group's optimizer cannot read.
    let loaded = Contents::read(open(optim.to_record())?)?;
    match paths
        .into_iter()
        .find(|(id, _, has_tensors)| loaded.0.get(id).is_none_or(|part| part.has_tensors() != *has_tensors))
    {
        Some((_, path, _)) => Err(unusable(format!(
            "the optimizer of `{path}` cannot read its state: give it the group that it had"
        ))),
        None => Ok(optim),
    }
}

impl NysKron {
    /// Succeeds if NysKron can go on from `record`: it holds states of NysKron, AdamW or Adam for parameters of
    /// `model`, and nothing else.
    ///
    /// Burn's `load_record` has no error to return: it starts over on whatever it cannot read.
    pub fn check_record(record: OptimizerRecord, model: &impl Module) -> Result<OptimizerRecord> {
        Ok(checked(open(record)?, model)?.0)
    }
}

impl NysKronConfig {
    /// The optimizer with the state that `ModuleOptimizer::save` wrote for `model`. Unlike Burn's `load`, it fails
    /// on a record that is damaged, foreign, newer or for another model.
    ///
    /// The record may be that of Burn's AdamW or Adam. Training then goes on from its moments. Give this config
    /// the `beta_1`, `beta_2` and `epsilon` that it had, as a record does not hold them.
    ///
    /// The optimizer has no groups. To keep those, use [`resume`].
    pub fn load(&self, path: impl AsRef<Path>, model: &impl Module) -> Result<ModuleOptimizer> {
        let (record, weight_decays) = checked(Reader::from_file(path).map_err(unusable)?, model)?;
        if weight_decays.iter().any(|decay| *decay != weight_decays[0]) {
            log::warn!(
                "the record's groups had different weight decays, and now all have {}: to keep the groups, use `nys_optim::resume`",
                self.weight_decay
            );
        }
        Ok(self.try_init()?.load_record(record))
    }

    /// The state of `optim`, as a record for Burn's AdamW or Adam with this config's `beta_1` and `beta_2`.
    ///
    /// The momentum is exact, and so is the second moment of a vector or an embedding table. A matrix's second
    /// moment is factored, so each entry's is estimated from its row's and its column's.
    ///
    /// ```
    /// # use burn::{nn::LinearConfig, optim::AdamWConfig, tensor::Device};
    /// # let model = LinearConfig::new(3, 3).init(&Device::default());
    /// # let config = nys_optim::NysKronConfig::new();
    /// # let optim = config.init();
    /// let adamw = AdamWConfig::new().with_epsilon(1e-8).init().load_record(config.adamw_record(&optim, &model)?);
    /// # Ok::<(), nys_optim::Error>(())
    /// ```
    pub fn adamw_record(&self, optim: &ModuleOptimizer, model: &impl Module) -> Result<OptimizerRecord> {
        self.validate()?;
        let (shapes, dtypes) = (visit(model, Shapes::default()), visit(model, Dtypes::default()));
        let (mut contents, device) = (Contents::read(open(optim.to_record())?)?, device_of(model));
        for (&id, part) in &mut contents.0 {
            let state = part.state(id, shapes.of(id), &device)?;
            let (shape, mut sink) = (&shapes.0[&id], StateSink::default());
            adam::write(state, self, (shape, dtypes.0[&id]), "", &mut sink);
            *part = Part::new(part.path.take(), shape.len(), sink);
        }
        contents.into_record()
    }
}

/// The record, and the weight decay of each parameter that tells its own.
fn checked(reader: Reader, model: &impl Module) -> Result<(OptimizerRecord, Vec<f64>)> {
    let (contents, shapes, device) =
        (Contents::read(reader)?, visit(model, Shapes::default()), device_of(model));
    let mut weight_decays = Vec::new();
    for (&id, part) in &contents.0 {
        weight_decays.extend(part.state(id, shapes.of(id), &device)?.notes.weight_decay);
    }
    Ok((contents.into_record()?, weight_decays))
}

fn device_of(model: &impl Module) -> Device {
    model.devices().into_iter().next().unwrap_or_default().inner()
}

/// Each parameter's shape, by its id. It draws no weights that are yet to be drawn.
#[derive(Default)]
struct Shapes(HashMap<u64, Vec<usize>>);

impl Shapes {
    fn of(&self, id: u64) -> Option<&[usize]> {
        self.0.get(&id).map(Vec::as_slice)
    }
}

impl Visit for Shapes {
    fn parameter<const D: usize>(&mut self, _path: String, param: &Param<Tensor<D>>) {
        self.0.insert(param.id.val(), param.lazy_shape().to_vec());
    }
}

/// Each parameter's precision.
#[derive(Default)]
struct Dtypes(HashMap<u64, DType>);

impl Visit for Dtypes {
    fn parameter<const D: usize>(&mut self, _path: String, param: &Param<Tensor<D>>) {
        self.0.insert(param.id.val(), param.val().dtype());
    }
}
