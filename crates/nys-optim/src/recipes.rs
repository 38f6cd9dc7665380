//! What the usual recipe for a language model needs, for any optimizer.

use std::collections::{HashMap, HashSet};

use burn::module::{Module, ModuleVisitor, Param, ParamGroup, ParamId};
use burn::optim::GradientsParams;
use burn::optim::lr_scheduler::linear::LinearLrSchedulerConfig;
use burn::optim::lr_scheduler::module_lr_scheduler::ModuleLrScheduler;
use burn::tensor::Tensor;
use nys_core::internal::checks::{check_count, check_positive, check_setting};
use nys_core::internal::products::long_sum;
use nys_core::{Error, Result};
use nys_kernels::{widen, working_dtype};

use crate::parameters::{Visit, visit};

/// A learning rate that rises in a straight line for `steps`, and then stays at `learning_rate`, which is at most 1.
///
/// Give it to Burn's `Learner`, or call its `step()` before each of your own.
pub fn warm_up(learning_rate: f64, steps: usize) -> Result<ModuleLrScheduler> {
    check_setting(
        "learning_rate",
        learning_rate,
        learning_rate > 0.0 && learning_rate <= 1.0,
        "above 0, and at most 1",
    )?;
    check_count("steps", steps)?;
    let config =
        LinearLrSchedulerConfig::new(learning_rate / steps as f64, learning_rate, (steps - 1).max(1));
    config.init().map_err(Error::Mismatch)
}

/// The parameters that usually get no weight decay: those with one axis, such as biases and norms, and those of Burn's
/// `Embedding`. The group holds paths, so it outlasts loading a checkpoint.
///
/// [`NysKronConfig::init_decaying_matrices`](crate::NysKronConfig::init_decaying_matrices) uses it.
pub fn vectors_and_embeddings(model: &impl Module) -> ParamGroup {
    let mut found = Undecayed::default();
    model.visit(&mut found);
    ParamGroup::from_paths(found.ids.iter().flat_map(|id| found.paths[id].clone()).collect())
}

#[derive(Default)]
struct Undecayed {
    /// The fields that lead to a parameter, each with whether it is an `Embedding`'s.
    fields: Vec<(String, bool)>,
    ids: HashSet<ParamId>,
    /// A tied parameter has several.
    paths: HashMap<ParamId, Vec<String>>,
}

impl ModuleVisitor for Undecayed {
    fn enter_module(&mut self, name: &str, container: &str) {
        self.fields.push((name.into(), container == "Struct:Embedding"));
    }

    fn exit_module(&mut self, _name: &str, _container: &str) {
        self.fields.pop();
    }

    fn visit_float<const D: usize>(&mut self, param: &Param<Tensor<D>>) {
        let names: Vec<&str> = self.fields.iter().map(|(name, _)| name.as_str()).collect();
        self.paths.entry(param.id).or_default().push(names.join("."));
        if D == 1 || self.fields.last().is_some_and(|&(_, is_embeddings)| is_embeddings) {
            self.ids.insert(param.id);
        }
    }
}

/// Scales all gradients of `model` by one factor, so that their joint norm is at most `max_norm`, as PyTorch's
/// `clip_grad_norm_`. Burn's own clipping treats each parameter apart. It needs no host synchronisation.
///
/// If the norm is not finite, the gradients stay as they are.
pub fn clip_by_global_norm(grads: &mut GradientsParams, model: &impl Module, max_norm: f64) -> Result<()> {
    check_positive("max_norm", max_norm)?;
    let Some(total) = visit(model, SquaredNorm { grads, seen: HashSet::new(), total: None }).total else {
        return Ok(());
    };
    let factor =
        (total.clone().sqrt() / max_norm).clamp_min(1.0).recip().mask_fill(total.is_finite().bool_not(), 1.0);
    visit(model, Scale { grads, seen: HashSet::new(), factor });
    Ok(())
}

struct SquaredNorm<'a> {
    grads: &'a GradientsParams,
    seen: HashSet<ParamId>,
    total: Option<Tensor<1>>,
}

impl Visit for SquaredNorm<'_> {
    fn parameter<const D: usize>(&mut self, _path: String, param: &Param<Tensor<D>>) {
        let Some(grad) = self.grads.get::<D>(param.id).filter(|grad| !grad.dims().contains(&0)) else {
            return;
        };
        if self.seen.insert(param.id) {
            let squares = widen(grad.clone(), working_dtype(grad.dtype())).square().reshape([1, 1, -1]);
            let own = long_sum::<3>(squares, 2).reshape([1]);
            let add = |total: Tensor<1>| widen(own.clone().to_device(&total.device()), total.dtype()) + total;
            self.total = Some(self.total.take().map_or_else(|| own.clone(), add));
        }
    }
}

struct Scale<'a> {
    grads: &'a mut GradientsParams,
    seen: HashSet<ParamId>,
    factor: Tensor<1>,
}

impl Visit for Scale<'_> {
    fn parameter<const D: usize>(&mut self, _path: String, param: &Param<Tensor<D>>) {
        if let Some(grad) = self.seen.insert(param.id).then(|| self.grads.remove::<D>(param.id)).flatten() {
            let factor = widen(self.factor.clone().to_device(&grad.device()), grad.dtype()).unsqueeze();
            self.grads.register(param.id, grad * factor);
        }
    }
}
