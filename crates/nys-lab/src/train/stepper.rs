//! Every optimizer behind one `step`.

use std::path::Path;

use anyhow::{Result, bail};
use burn::config::Config;
use burn::module::{Module, ModuleVisitor, Param, ParamGroup, ParamId};
use burn::optim::decay::WeightDecayConfig;
use burn::optim::{AdamWConfig, AdjustLrFn, GradientsParams, ModuleOptimizer, MuonConfig, OptimizerRecord};
use burn::tensor::{Bytes, Tensor};
use nys_optim::{Batches, Error, Loss, NysKronConfig, NysSgd, NysSgdConfig};

use super::kfac::Kfac;
use super::run::{Optimizer, Run};
use super::step::{MOMENTUM, Step, sgd_with_momentum};
use super::task::{Batch, cross_entropy};
use crate::networks::Network;

/// K-FAC's damping, unless `--damping` gives it.
const KFAC_DAMPING: f64 = 1e-2;
/// That of Burn's AdamW, so that all optimizers have the same.
const WEIGHT_DECAY: f32 = 1e-4;

pub(super) enum Stepper {
    Burn(ModuleOptimizer),
    NysSgd(Box<NysSgd>),
    Kfac(Kfac),
}

impl Stepper {
    pub fn new(run: &Run, network: &Network, samples: usize) -> Result<Self> {
        Ok(match run.optimizer {
            Optimizer::Adamw => Self::Burn(AdamWConfig::new().init()),
            Optimizer::Sgd => Self::Burn(sgd_with_momentum()),
            Optimizer::Muon => {
                let mut matrices = Matrices::default();
                network.visit(&mut matrices);
                // Muon's authors keep embeddings and the last layer from it. That helps the transformer,
                // and hurts or leaves unchanged the others.
                if matches!(network, Network::Transformer(_)) {
                    matrices.0 = matrices.0[2..matrices.0.len() - 1].to_vec();
                }
                Self::Burn(muon_for(ParamGroup::from_ids(matrices.0)))
            }
            Optimizer::NysKron => {
                let config = NysKronConfig::new().with_seed(run.seed);
                let config = run.rank.into_iter().fold(config, NysKronConfig::with_rank);
                Self::Burn(overlay(config, run)?.try_init()?)
            }
            Optimizer::NysSgd => {
                let mut config = if run.paper {
                    // The preset fixes the rank. On ResNet-152 that takes 12 GB, which is over the usual budget.
                    let config = NysSgdConfig::paper_network(network.num_params(), samples);
                    config.with_momentum(MOMENTUM).with_memory_budget(u64::MAX)
                } else {
                    NysSgdConfig::new()
                };
                config = run.rank.into_iter().fold(config, NysSgdConfig::with_rank);
                config = run.damping.into_iter().fold(config, NysSgdConfig::with_damping);
                Self::NysSgd(Box::new(overlay(config.with_seed(run.seed), run)?.init()))
            }
            Optimizer::Kfac if matches!(network, Network::Mlp(_)) => {
                Self::Kfac(Kfac::new(run.damping.unwrap_or(KFAC_DAMPING))?)
            }
            Optimizer::Kfac => bail!("kfac is written for the mlp only"),
        })
    }

    /// Takes a step, or returns `None` if the run has diverged.
    pub fn step(
        &mut self,
        lr: f64,
        network: Network,
        batch: &Batch,
        data: &dyn Batches<Batch = Batch>,
    ) -> Result<Option<(Network, Step)>> {
        match self.step_unchecked(lr, network, batch, data) {
            Ok((network, step)) => Ok(step.loss.is_finite().then_some((network, step))),
            Err(error) if matches!(error.downcast_ref(), Some(Error::NonFinite(_))) => Ok(None),
            Err(error) => Err(error),
        }
    }

    fn step_unchecked(
        &mut self,
        lr: f64,
        network: Network,
        batch: &Batch,
        data: &dyn Batches<Batch = Batch>,
    ) -> Result<(Network, Step)> {
        match (self, network) {
            (Self::Burn(optim), network) => {
                let loss = cross_entropy(network.logits(batch.inputs.clone()), batch);
                let grads = GradientsParams::from_grads(loss.backward(), &network);
                Ok((optim.step(lr, network, grads), Step { loss: loss.into_scalar(), refreshed: false }))
            }
            (Self::NysSgd(optim), network) => {
                let loss = |network: &Network, batch: &Batch| {
                    Loss::cross_entropy(network.logits(batch.inputs.clone()), batch.labels.clone())
                };
                let (network, report) =
                    optim.step_sampled(lr, network, batch, data, loss).map_err(|failure| failure.error)?;
                Ok((network, Step { loss: report.loss, refreshed: report.refreshed }))
            }
            (Self::Kfac(kfac), Network::Mlp(mlp)) => {
                kfac.step(lr, mlp, batch).map(|(mlp, step)| (Network::Mlp(mlp), step))
            }
            (Self::Kfac(_), _) => bail!("kfac is written for the mlp only"),
        }
    }

    pub fn save(&self, path: &Path) -> Result<()> {
        match self {
            Self::Burn(optim) => Ok(optim.save(path)?),
            Self::NysSgd(optim) => Ok(optim.save(path)?),
            Self::Kfac(_) => bail!("kfac has no checkpoint"),
        }
    }

    pub fn load(self, path: &Path) -> Result<Self> {
        match self {
            // From bytes, as Burn would read a file only at the next step.
            Self::Burn(optim) => {
                let record = OptimizerRecord::from_bytes(Bytes::from_bytes_vec(std::fs::read(path)?))?;
                Ok(Self::Burn(optim.load_record(record)))
            }
            Self::NysSgd(optim) => Ok(Self::NysSgd(Box::new(optim.load(path)?))),
            Self::Kfac(_) => bail!("kfac has no checkpoint"),
        }
    }
}

/// Muon for `matrices`, and AdamW for the other parameters, at one rate.
pub(crate) fn muon_for(matrices: ParamGroup) -> ModuleOptimizer {
    let muon = MuonConfig::new().with_adjust_lr_fn(AdjustLrFn::MatchRmsAdamW);
    let muon = muon.with_weight_decay(Some(WeightDecayConfig::new(WEIGHT_DECAY))).build();
    AdamWConfig::new().init().with_group(matrices, muon, None)
}

/// `config` with the fields that `--settings` names replaced.
fn overlay<C: Config>(config: C, run: &Run) -> Result<C> {
    let Some(settings) = &run.settings else { return Ok(config) };
    let mut fields = serde_json::to_value(config)?;
    for (name, value) in serde_json::from_str::<serde_json::Map<_, _>>(settings)? {
        let Some(field) = fields.get_mut(&name) else { bail!("this optimizer has no setting `{name}`") };
        *field = value;
    }
    Ok(serde_json::from_value(fields)?)
}

/// The parameters that Muon can take.
#[derive(Default)]
struct Matrices(Vec<ParamId>);

impl ModuleVisitor for Matrices {
    fn visit_float<const D: usize>(&mut self, param: &Param<Tensor<D>>) {
        self.0.extend((D == 2).then_some(param.id));
    }
}
