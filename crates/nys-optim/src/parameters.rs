//! Visiting a model's parameters with their paths.

use burn::module::{Module, ModuleVisitor, Param};
use burn::tensor::Tensor;

/// What to do with each parameter. A closure could not take tensors of every rank.
pub(crate) trait Visit {
    /// `path` is spelt as Burn's groups match it, such as `layers.0.weight`.
    fn parameter<const D: usize>(&mut self, path: String, param: &Param<Tensor<D>>);
}

/// Shows `visitor` each float parameter of `model`, and hands it back.
pub(crate) fn visit<V: Visit>(model: &impl Module, visitor: V) -> V {
    let mut walk = Walk { path: Vec::new(), visitor };
    model.visit(&mut walk);
    walk.visitor
}

struct Walk<V> {
    path: Vec<String>,
    visitor: V,
}

impl<V: Visit> ModuleVisitor for Walk<V> {
    fn enter_module(&mut self, name: &str, _container: &str) {
        self.path.push(name.into());
    }

    fn exit_module(&mut self, _name: &str, _container: &str) {
        self.path.pop();
    }

    fn visit_float<const D: usize>(&mut self, param: &Param<Tensor<D>>) {
        self.visitor.parameter(self.path.join("."), param);
    }
}
