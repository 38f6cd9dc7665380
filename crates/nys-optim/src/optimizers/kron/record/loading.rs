//! Resuming from a record, with an error if it does not fit, and going back to AdamW.

use std::collections::HashMap;
use std::path::Path;

use burn::module::{Module, Param};
use burn::optim::{ModuleOptimizer, OptimizerRecord, StateSink};
use burn::tensor::{DType, Device, Tensor};
use burn_pack::Reader;
use nys_core::Result;

use super::adam;
use super::contents::{Contents, Part};
use crate::burnpack::{open, unusable};
use crate::optimizers::kron::config::NysKronConfig;
use crate::optimizers::kron::optimizer::NysKron;
use crate::parameters::{Visit, visit};

impl NysKron {
    /// Succeeds if NysKron can go on from `record`: it holds states of NysKron, AdamW or Adam for parameters of
    /// `model`, and nothing else.
    ///
    /// Burn's `load_record` has no error to return: it starts over on whatever it cannot read.
    pub fn check_record(record: OptimizerRecord, model: &impl Module) -> Result<OptimizerRecord> {
        checked(open(record)?, model)
    }
}

impl NysKronConfig {
    /// The optimizer with the state that `ModuleOptimizer::save` wrote for `model`. Unlike Burn's `load`, it fails
    /// on a record that is damaged, foreign, newer or for another model.
    ///
    /// The record may be that of Burn's AdamW or Adam. Training then goes on from its moments. Give this config
    /// the `beta_1`, `beta_2` and `epsilon` that it had, as a record does not hold them.
    pub fn load(&self, path: impl AsRef<Path>, model: &impl Module) -> Result<ModuleOptimizer> {
        let record = checked(Reader::from_file(path).map_err(unusable)?, model)?;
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

fn checked(reader: Reader, model: &impl Module) -> Result<OptimizerRecord> {
    let (contents, shapes, device) =
        (Contents::read(reader)?, visit(model, Shapes::default()), device_of(model));
    contents.0.iter().try_for_each(|(&id, part)| part.state(id, shapes.of(id), &device).map(drop))?;
    contents.into_record()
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
