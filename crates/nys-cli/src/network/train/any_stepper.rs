//! The optimizer that a run's options name.

use std::path::Path;

use anyhow::{Context, Result, bail, ensure};
use burn::config::Config;
use burn::module::Module;
use burn::optim::{AdamWConfig, ModuleOptimizer, OptimizerRecord};
use burn::tensor::{Bytes, Tensor};
use nys_optim::{Batches, Error, Loss, NysKron, NysKronConfig, NysSgd, NysSgdConfig};

use super::kfac::Kfac;
use super::settings::{Optimizer, Run};
use super::step::{Learns, MOMENTUM, Step, Stepper, muon_for, sgd_with_momentum};
use crate::network::architectures::Network;
use crate::network::samples::Batch;
use crate::output::{name, say};

/// K-FAC's damping, unless `--damping` gives it.
const KFAC_DAMPING: f64 = 1e-2;

/// The training batches, which `NysSgd` draws its sketches' samples from.
type Data<'a> = &'a dyn Batches<Batch = Batch>;

pub(super) enum AnyStepper<'a> {
    Burn(ModuleOptimizer),
    NysSgd(Box<NysSgd>, Data<'a>),
    Kfac(Kfac),
}

impl Learns for Network {
    fn loss(&self, batch: &Batch) -> Tensor<1> {
        batch.cross_entropy(self.logits(batch.inputs.clone()))
    }
}

impl<'a> AnyStepper<'a> {
    pub fn new(run: &Run, network: &Network, data: Data<'a>, samples: usize) -> Result<Self> {
        Ok(match run.optimizer {
            Optimizer::Adamw => Self::Burn(AdamWConfig::new().init()),
            Optimizer::Sgd => Self::Burn(sgd_with_momentum()),
            Optimizer::Muon => Self::Burn(muon_for(network)),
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
                Self::NysSgd(Box::new(overlay(config.with_seed(run.seed), run)?.init()), data)
            }
            Optimizer::Kfac if matches!(network, Network::Mlp(_)) => {
                Self::Kfac(Kfac::new(run.damping.unwrap_or(KFAC_DAMPING))?)
            }
            Optimizer::Kfac => bail!("kfac is written for the mlp only"),
        })
    }

    pub fn save(&self, path: &Path) -> Result<()> {
        match self {
            Self::Burn(optim) => Ok(optim.save(path)?),
            Self::NysSgd(optim, _) => Ok(optim.save(path)?),
            Self::Kfac(_) => bail!("kfac has no checkpoint"),
        }
    }

    /// With the state at `path`, which must be that of this `optimizer` for `network`.
    pub fn load(self, path: &Path, optimizer: Optimizer, network: &Network) -> Result<Self> {
        let optim = match self {
            Self::Burn(optim) => optim,
            Self::NysSgd(optim, data) => return Ok(Self::NysSgd(Box::new(optim.load(path)?), data)),
            Self::Kfac(_) => bail!("kfac has no checkpoint"),
        };
        // From bytes, as Burn would read a file only at the next step.
        let bytes = Bytes::from_bytes_vec(std::fs::read(path)?);
        let record = || OptimizerRecord::from_bytes(bytes.clone());
        let keys = burn_pack::Reader::from_bytes(bytes.clone())?.scalars().clone();
        let is_nys_krons = keys.keys().any(|key| key.ends_with("nys_kron_format"));
        let is_of_a_module = keys.keys().any(|key| key.ends_with("__rank"));
        let foreign = || format!("it is not a record of {}", name(&optimizer));
        ensure!(is_of_a_module && is_nys_krons == (optimizer == Optimizer::NysKron), foreign());
        if is_nys_krons {
            return Ok(Self::Burn(optim.load_record(NysKron::check_record(record()?, network)?)));
        }
        // Burn drops the states that it cannot read.
        let is_whole = |optim: &ModuleOptimizer| anyhow::Ok(optim.to_record().len() == record()?.len());
        let optim = optim.load_record(record()?);
        if !is_whole(&optim)? {
            // Release 1b6fbcb went on with AdamW when it resumed Muon.
            let as_adamw = AdamWConfig::new().init().load_record(record()?);
            ensure!(optimizer == Optimizer::Muon && is_whole(&as_adamw)?, foreign());
            say!(
                "warning: this run's matrices were last stepped by AdamW, so Muon's momentum starts from zero"
            );
        }
        Ok(Self::Burn(optim))
    }
}

impl Stepper<Network> for AnyStepper<'_> {
    fn take_step(&mut self, rate: f64, network: Network, batch: &Batch) -> Result<(Network, Step)> {
        match (self, network) {
            (Self::Burn(optim), network) => optim.take_step(rate, network, batch),
            (Self::NysSgd(optim, data), network) => {
                let loss = |network: &Network, batch: &Batch| {
                    Loss::cross_entropy(network.logits(batch.inputs.clone()), batch.labels.clone())
                };
                match optim.step_sampled(rate, network, batch, *data, loss) {
                    Ok((network, report)) => {
                        Ok((network, Step { loss: report.loss, refreshed: report.refreshed }))
                    }
                    Err(failure) if matches!(failure.error, Error::NonFinite(_)) => {
                        Ok((failure.into_model(), Step::NONE))
                    }
                    Err(failure) => Err(failure.error.into()),
                }
            }
            (Self::Kfac(kfac), Network::Mlp(mlp)) => match kfac.step(rate, mlp.clone(), batch) {
                Err(error) if matches!(error.downcast_ref(), Some(Error::NonFinite(_))) => {
                    Ok((Network::Mlp(mlp), Step::NONE))
                }
                stepped => stepped.map(|(mlp, step)| (Network::Mlp(mlp), step)),
            },
            (Self::Kfac(_), _) => bail!("kfac is written for the mlp only"),
        }
    }
}

/// `config` with the fields that `--settings` names replaced. As in a config's file, `beta_1` is `momentum`.
fn overlay<C: Config>(config: C, run: &Run) -> Result<C> {
    let Some(settings) = &run.settings else { return Ok(config) };
    let mut fields = serde_json::to_value(config)?;
    let given: serde_json::Map<_, _> =
        serde_json::from_str(settings).context("--settings is no JSON object")?;
    ensure!(
        !given.contains_key("beta_1") || !given.contains_key("momentum"),
        "`beta_1` and `momentum` are one setting"
    );
    for (name, value) in given {
        let key = if name == "beta_1" { "momentum" } else { &name };
        *fields.get_mut(key).with_context(|| format!("this optimizer has no setting `{name}`"))? = value;
    }
    Ok(serde_json::from_value(fields)?)
}
