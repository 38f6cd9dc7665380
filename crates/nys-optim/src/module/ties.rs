//! Keeping tied parameters equal through a step of a Burn optimizer.

use std::any::Any;
use std::collections::HashMap;

use burn::module::{Module, ModuleMapper, Param, ParamId};
use burn::tensor::Tensor;

/// `model` with each parameter that has an earlier one's id set to that one's tensor.
pub(crate) fn retied<M: Module>(model: M) -> M {
    model.map(&mut FirstTensors::default())
}

#[derive(Default)]
struct FirstTensors(HashMap<ParamId, Box<dyn Any>>);

impl ModuleMapper for FirstTensors {
    fn map_float<const D: usize>(&mut self, param: Param<Tensor<D>>) -> Param<Tensor<D>> {
        if let Some(first) = self.0.get(&param.id).and_then(|first| first.downcast_ref::<Tensor<D>>()) {
            return param.map(|_| first.clone());
        }
        self.0.insert(param.id, Box::new(param.base()));
        param
    }
}
