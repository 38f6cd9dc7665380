//! Bringing running statistics, such as BatchNorm's, to where many passes would leave them.
//!
//! A pass moves a statistic by a fixed share of its distance to the batch's value. Two passes show that
//! share, and so the value itself.

use std::collections::HashMap;

use burn::module::{Module, ModuleMapper, ModuleVisitor, Param, ParamId};
use burn::tensor::Tensor;
use nys_core::Result;
use nys_core::internal::products::dot;

use super::isolate::isolated;

/// A state that moves by a smaller share than this is taken for a counter, and not for a mean.
const SMALLEST_SHARE: f64 = 1e-3;

/// A module's vectors that get no gradient, by id. Running statistics are among them.
#[derive(Default)]
pub(super) struct Statistics(HashMap<ParamId, Tensor<1>>);

impl Statistics {
    pub fn of(model: &impl Module) -> Self {
        let mut found = Self::default();
        // A module shows its last pass's statistics only once it is copied.
        isolated(model).visit(&mut found);
        found
    }

    /// Where passes that led from `self` to `once` and then to `twice` would end. What did not move is left out.
    pub fn limit(&self, once: &Self, twice: &Self) -> Result<Self> {
        let mut limits = HashMap::new();
        for (id, start) in &self.0 {
            let (Some(once), Some(twice)) = (once.0.get(id), twice.0.get(id)) else { continue };
            let (first_move, second_move) = (once.clone() - start.clone(), twice.clone() - once.clone());
            let squared_length = dot(&first_move, &first_move)?;
            if squared_length > 0.0 {
                let share = 1.0 - dot(&first_move, &second_move)? / squared_length;
                let share = if (SMALLEST_SHARE..=1.0).contains(&share) { share } else { 1.0 };
                limits.insert(*id, start.clone() + first_move / share);
            }
        }
        Ok(Self(limits))
    }

    /// Adds `share` times the way from `start` to `limit`.
    pub fn add_move(&mut self, start: &Self, limit: Self, share: f64) {
        for (id, limit) in limit.0 {
            let sum = self.0.remove(&id).unwrap_or_else(|| start.0[&id].clone());
            self.0.insert(id, sum + (limit - start.0[&id].clone()) * share);
        }
    }

    /// A copy of `model` with these statistics.
    pub fn write<M: Module>(self, model: &M) -> M {
        isolated(model).map(&mut Writer { statistics: self, path: Vec::new() })
    }
}

impl ModuleVisitor for Statistics {
    fn visit_float<const D: usize>(&mut self, param: &Param<Tensor<D>>) {
        if D == 1 && !param.is_require_grad() && param.base().dtype().is_float() {
            self.0.insert(param.id, param.base().inner().reshape([-1]));
        }
    }
}

struct Writer {
    statistics: Statistics,
    /// The names of the fields that lead to the one being written.
    path: Vec<String>,
}

impl ModuleMapper for Writer {
    fn enter_module(&mut self, name: &str, _container_type: &str) {
        self.path.push(name.into());
    }

    fn exit_module(&mut self, _name: &str, _container_type: &str) {
        self.path.pop();
    }

    fn map_float<const D: usize>(&mut self, param: Param<Tensor<D>>) -> Param<Tensor<D>> {
        let Some(mut values) = self.statistics.0.get(&param.id).cloned() else { return param };
        // Rounding can take the limit of a variance below zero. Only its name tells it from a mean.
        let is_variance = |name: &String| name.split('_').any(|word| word == "var" || word == "variance");
        if self.path.last().is_some_and(is_variance) {
            values = values.clamp_min(0.0);
        }
        // Added to zeros like the old tensor, they take on its autodiff settings.
        param.map(|old| old.zeros_like() + values.clone().reshape(old.dims()))
    }
}
