//! What the training loop asks of a model and an optimizer, and Burn's optimizers as it uses them.

use anyhow::Result;
use burn::module::{Module, ModuleVisitor, Param, ParamGroup, ParamId};
use burn::optim::decay::WeightDecayConfig;
use burn::optim::momentum::MomentumConfig;
use burn::optim::{AdamWConfig, AdjustLrFn, GradientsParams, ModuleOptimizer, MuonConfig, SgdConfig};
use burn::tensor::Tensor;

use crate::network::samples::Batch;

/// The momentum of SGD, Nys-SGD and K-FAC.
pub(super) const MOMENTUM: f64 = 0.9;
/// That of Burn's AdamW, so that Muon has the same.
const WEIGHT_DECAY: f32 = 1e-4;

/// A model with a loss.
pub trait Learns: Module {
    /// The mean loss of a batch.
    fn loss(&self, batch: &Batch) -> Tensor<1>;
}

/// What a step did.
#[derive(Debug, Clone, Copy)]
pub struct Step {
    pub(super) loss: f64,
    /// Whether it also refreshed a whole-model curvature.
    pub(super) refreshed: bool,
}

impl Step {
    /// No step, as there was no finite loss.
    pub(super) const NONE: Self = Self { loss: f64::NAN, refreshed: false };
}

/// An optimizer for models of type `M`.
pub trait Stepper<M> {
    /// Takes a step. If the loss is not finite, the model comes back as it was.
    fn take_step(&mut self, rate: f64, model: M, batch: &Batch) -> Result<(M, Step)>;
}

impl<M: Learns> Stepper<M> for ModuleOptimizer {
    fn take_step(&mut self, rate: f64, model: M, batch: &Batch) -> Result<(M, Step)> {
        let loss = model.loss(batch);
        let grads = GradientsParams::from_grads(loss.backward(), &model);
        let loss: f64 = loss.into_scalar();
        Ok((
            if loss.is_finite() { self.step(rate, model, grads) } else { model },
            Step { loss, refreshed: false },
        ))
    }
}

pub(super) fn sgd_with_momentum() -> ModuleOptimizer {
    let momentum = MomentumConfig::new().with_momentum(MOMENTUM).with_dampening(0.0);
    SgdConfig::new().with_momentum(Some(momentum)).init()
}

/// Muon for the matrices of `model`, and AdamW for its other parameters, at one rate. As Muon's authors advise,
/// embeddings and the heads of language models are left to AdamW.
///
/// The group holds ids, which loading a checkpoint replaces. So load the model first.
pub fn muon_for(model: &impl Module) -> ModuleOptimizer {
    muon_with_decay(model, WEIGHT_DECAY)
}

/// [`muon_for`] with another `weight_decay`.
pub fn muon_with_decay(model: &impl Module, weight_decay: f32) -> ModuleOptimizer {
    let mut hidden = HiddenMatrices::default();
    model.visit(&mut hidden);
    let muon = MuonConfig::new().with_adjust_lr_fn(AdjustLrFn::MatchRmsAdamW);
    let muon = muon.with_weight_decay(Some(WeightDecayConfig::new(weight_decay))).build();
    AdamWConfig::new().with_weight_decay(weight_decay).init().with_group(
        ParamGroup::from_ids(hidden.ids),
        muon,
        None,
    )
}

#[derive(Default)]
struct HiddenMatrices {
    path: Vec<String>,
    has_table: bool,
    ids: Vec<ParamId>,
}

impl ModuleVisitor for HiddenMatrices {
    fn enter_module(&mut self, name: &str, container: &str) {
        self.path.push(if container.ends_with("Embedding") { "table" } else { name }.into());
    }

    fn exit_module(&mut self, _name: &str, _container: &str) {
        self.path.pop();
    }

    fn visit_float<const D: usize>(&mut self, param: &Param<Tensor<D>>) {
        let inside = |part: &str| self.path.iter().any(|name| name == part);
        let (is_table, is_head) = (inside("table"), inside("head"));
        self.has_table |= is_table;
        if D == 2 && !is_table && !(is_head && self.has_table) {
            self.ids.push(param.id);
        }
    }
}
