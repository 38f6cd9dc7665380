//! Every optimizer behind one interface.

use std::path::Path;

use burn::nn::loss::CrossEntropyLossConfig;
use burn::optim::{GradientsParams, ModuleOptimizer, SgdConfig};
use burn::tensor::Tensor;
use nys_optim::*;

use super::net::{Batch, Net};

#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Kind {
    Sgd,
    Svrg,
    NewtonCg,
    Preconditioner,
    Kron,
}

/// Those that take a loss closure.
pub const CLOSURE: [Kind; 3] = [Kind::Sgd, Kind::Svrg, Kind::NewtonCg];
pub const WHOLE_MODEL: [Kind; 4] = [Kind::Sgd, Kind::Svrg, Kind::NewtonCg, Kind::Preconditioner];
pub const ALL: [Kind; 5] = [Kind::Sgd, Kind::Svrg, Kind::NewtonCg, Kind::Preconditioner, Kind::Kron];

#[derive(Clone)]
enum Optimizer {
    Sgd(NysSgd),
    Svrg(NysSvrg),
    NewtonCg(NysNewtonCg),
    Preconditioner(NysPreconditioner),
    Kron(ModuleOptimizer),
}

#[derive(Clone)]
pub struct Trainer {
    optimizer: Optimizer,
    pub steps: usize,
    pub report: Report,
}

/// A failed step's model and error.
pub type Failure = Box<(Net, Error)>;

fn kron() -> NysKronConfig {
    NysKronConfig::new().with_rank(4).with_refresh_interval(5)
}

impl Trainer {
    pub fn new(kind: Kind) -> Self {
        let optimizer = match kind {
            Kind::Sgd => Optimizer::Sgd(
                NysSgdConfig::new().with_rank(4).with_refresh_interval(5).with_momentum(0.5).init(),
            ),
            Kind::Svrg => Optimizer::Svrg(NysSvrgConfig::new().with_rank(4).with_refresh_interval(1).init()),
            Kind::NewtonCg => {
                let config = NysNewtonCgConfig::new().with_rank(4).with_refresh_interval(2).with_l2(1e-3);
                Optimizer::NewtonCg(config.with_max_cg_iterations(3).init())
            }
            Kind::Preconditioner => Optimizer::Preconditioner(
                NysPreconditionerConfig::new().with_rank(4).with_damping(0.3).init(),
            ),
            Kind::Kron => Optimizer::Kron(kron().init()),
        };
        Self { optimizer, steps: 0, report: Report::default() }
    }

    /// `steps` steps with the network's own loss.
    pub fn train(&mut self, net: Net, data: &[(Batch, usize)], steps: usize) -> Net {
        (0..steps).fold(net, |net, _| self.step(net, data, Net::logits).map_err(|failure| failure.1).unwrap())
    }

    /// One step on the cross-entropy of `logits`.
    pub fn step(
        &mut self,
        net: Net,
        data: &[(Batch, usize)],
        logits: impl Fn(&Net, Tensor<2>) -> Tensor<2>,
    ) -> std::result::Result<Net, Failure> {
        let batch = &data[self.steps % data.len()].0;
        let loss =
            |net: &Net, (x, labels): &Batch| Loss::cross_entropy(logits(net, x.clone()), labels.clone());
        let grads = |net: &Net| {
            let loss = CrossEntropyLossConfig::new()
                .init(&batch.0.device())
                .forward(logits(net, batch.0.clone()), batch.1.clone());
            GradientsParams::from_grads(loss.backward(), net)
        };
        let result = match &mut self.optimizer {
            Optimizer::Sgd(optim) => optim.step(1.0, net, |net| loss(net, batch)),
            Optimizer::Svrg(optim) => optim.steps(1.0, net, data, 1, loss),
            Optimizer::NewtonCg(optim) => optim.fit(net, data, 1, loss),
            Optimizer::Preconditioner(optim) => {
                if self.steps.is_multiple_of(5) {
                    let curvature = ModuleCurvature::new(&net, |net| loss(net, batch));
                    if let Err(error) = curvature.and_then(|curvature| optim.refresh(&net, curvature)) {
                        return Err(Box::new((net, error)));
                    }
                }
                let grads = grads(&net);
                optim.step(&mut SgdConfig::new().init(), 0.15, net, grads).map(|net| (net, Report::default()))
            }
            Optimizer::Kron(optim) => {
                let grads = grads(&net);
                Ok((optim.step(0.15, net, grads), Report::default()))
            }
        };
        let (net, report) = result.map_err(|failure| {
            let error = failure.error.clone();
            Box::new((failure.into_model(), error))
        })?;
        (self.steps, self.report) = (self.steps + 1, report);
        Ok(net)
    }

    pub fn save(&self, path: &Path) {
        match &self.optimizer {
            Optimizer::Sgd(optim) => optim.save(path).unwrap(),
            Optimizer::Svrg(optim) => optim.save(path).unwrap(),
            Optimizer::NewtonCg(optim) => optim.save(path).unwrap(),
            Optimizer::Preconditioner(optim) => optim.save(path).unwrap(),
            Optimizer::Kron(optim) => optim.save(path).unwrap(),
        }
    }

    /// The state, as bytes.
    pub fn state(&self) -> Vec<u8> {
        let record = match &self.optimizer {
            Optimizer::Sgd(optim) => optim.to_record().unwrap(),
            Optimizer::Svrg(optim) => optim.to_record().unwrap(),
            Optimizer::NewtonCg(optim) => optim.to_record().unwrap(),
            Optimizer::Preconditioner(optim) => optim.to_record().unwrap(),
            Optimizer::Kron(optim) => optim.to_record(),
        };
        record.into_bytes().unwrap().to_vec()
    }

    /// A trainer for `net` that has taken `steps` steps, from the file that it saved then.
    pub fn load(kind: Kind, path: &Path, net: &Net, steps: usize) -> Result<Self> {
        let optimizer = match Self::new(kind).optimizer {
            Optimizer::Sgd(optim) => Optimizer::Sgd(optim.load(path)?),
            Optimizer::Svrg(optim) => Optimizer::Svrg(optim.load(path)?),
            Optimizer::NewtonCg(optim) => Optimizer::NewtonCg(optim.load(path)?),
            Optimizer::Preconditioner(optim) => Optimizer::Preconditioner(optim.load(path)?),
            Optimizer::Kron(_) => Optimizer::Kron(kron().load(path, net)?),
        };
        Ok(Self { optimizer, steps, report: Report::default() })
    }
}
