//! Switching off the layers that add noise in training.

use std::collections::HashSet;

use burn::module::{Flag, Module, ModuleMapper, ModuleVisitor, Param, ParamId};
use burn::tensor::Tensor;

/// `model` with its noise layers as they are in validation.
///
/// A noise layer has a flag and no tensor, as Burn's `Dropout`, `GaussianNoise` and `RRelu` do. BatchNorm has
/// both, and stays as it is.
pub(super) fn without_dropout<M: Module>(model: M) -> M {
    let mut survey = Survey::default();
    model.visit(&mut survey);
    let of_noise = survey.flags.into_iter().filter(|(owner, _)| !survey.tensor_owners.contains(owner));
    model.map(&mut SwitchOff(of_noise.map(|(_, id)| id).collect()))
}

/// The names of the fields that lead to a layer.
type LayerPath = Vec<String>;

#[derive(Default)]
struct Survey {
    /// The way to the field that is being visited.
    path: Vec<String>,
    flags: Vec<(LayerPath, ParamId)>,
    tensor_owners: HashSet<LayerPath>,
}

impl Survey {
    fn owner(&self) -> LayerPath {
        self.path[..self.path.len().saturating_sub(1)].to_vec()
    }
}

impl ModuleVisitor for Survey {
    fn enter_module(&mut self, name: &str, _container_type: &str) {
        self.path.push(name.into());
    }

    fn exit_module(&mut self, _name: &str, _container_type: &str) {
        self.path.pop();
    }

    fn visit_float<const D: usize>(&mut self, _: &Param<Tensor<D>>) {
        self.tensor_owners.insert(self.owner());
    }

    fn visit_flag(&mut self, flag: &Param<Flag>) {
        self.flags.push((self.owner(), flag.id));
    }
}

struct SwitchOff(HashSet<ParamId>);

impl ModuleMapper for SwitchOff {
    fn map_flag(&mut self, flag: Param<Flag>) -> Param<Flag> {
        if self.0.contains(&flag.id) { flag.valid() } else { flag }
    }
}
