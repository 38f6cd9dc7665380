//! Copying a module so that a forward pass on the copy leaves the original alone.

use std::collections::HashSet;

use burn::module::{Flag, Module, ModuleMapper, ModuleVisitor, Param, ParamId};
use burn::tensor::Tensor;

/// A copy of `model` with its own running statistics.
///
/// A clone shares them. `Module::train` gives it its own, but also wakes whatever its user holds in
/// validation mode or without gradients, so that is put back.
pub(crate) fn isolated<M: Module>(model: &M) -> M {
    let mut held = Held::default();
    model.visit(&mut held);
    let copy = model.clone().train();
    if held.in_validation.is_empty() && held.untracked.is_empty() { copy } else { copy.map(&mut held) }
}

#[derive(Default)]
struct Held {
    /// Tensors off the autodiff device, and flags that are off.
    in_validation: HashSet<ParamId>,
    /// Tensors on it that get no gradient.
    untracked: HashSet<ParamId>,
}

impl ModuleVisitor for Held {
    fn visit_float<const D: usize>(&mut self, param: &Param<Tensor<D>>) {
        let tensor = param.base();
        if !tensor.device().is_autodiff() {
            self.in_validation.insert(param.id);
        } else if !tensor.is_require_grad() {
            self.untracked.insert(param.id);
        }
    }

    fn visit_flag(&mut self, flag: &Param<Flag>) {
        if !flag.val().is_enabled() {
            self.in_validation.insert(flag.id);
        }
    }
}

impl ModuleMapper for Held {
    fn map_float<const D: usize>(&mut self, param: Param<Tensor<D>>) -> Param<Tensor<D>> {
        if self.in_validation.contains(&param.id) {
            param.valid()
        } else if self.untracked.contains(&param.id) && param.is_require_grad() {
            param.map(|tensor| tensor.set_require_grad(false))
        } else {
            param
        }
    }

    fn map_flag(&mut self, flag: Param<Flag>) -> Param<Flag> {
        if self.in_validation.contains(&flag.id) { flag.valid() } else { flag }
    }
}
