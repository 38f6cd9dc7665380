//! Runs of a network with an optimizer.

mod command;
mod kfac;
mod search;
mod stepper;
mod task;
mod training;

use anyhow::Result;
use burn::module::Module;
use burn::tensor::activation::log_softmax;
use burn::tensor::{Device, Tensor};

pub use command::{Args, run};
pub use search::{Outcome, Search, StepCost};
pub(crate) use stepper::muon_for;
pub use task::{Batch, Loader, Samples, Task};
use training::train_in_turns;
pub use training::{Moment, Trained};

use crate::networks::Architecture;

const WARM_UP: usize = 20;

/// An optimizer for networks.
#[derive(Debug, Clone, Copy, PartialEq, Eq, clap::ValueEnum)]
pub enum Optimizer {
    /// NysKron
    NysKron,
    /// NysSgd on the Gauss-Newton matrix, with momentum 0.9
    NysSgd,
    /// Burn's AdamW
    Adamw,
    /// Burn's SGD, with momentum 0.9
    Sgd,
    /// Burn's Muon, with AdamW for the other parameters
    Muon,
    /// K-FAC, for the mlp only
    Kfac,
}

/// One training run. The fields are the options of `nys-lab train`.
#[derive(Debug, Clone)]
#[allow(missing_docs, reason = "`Args` documents each")]
pub struct Run {
    pub architecture: Architecture,
    pub optimizer: Optimizer,
    pub lr: f64,
    pub steps: usize,
    pub batch_size: usize,
    pub size: String,
    pub resolution: Option<usize>,
    pub paper: bool,
    pub damping: Option<f64>,
    pub rank: Option<usize>,
    pub settings: Option<String>,
    pub eval_samples: usize,
    pub seed: u64,
}

/// How well a network does on some samples. Both figures are NaN after divergence.
#[derive(Debug, Clone, Copy)]
pub struct Score {
    /// The mean cross-entropy.
    pub loss: f64,
    /// The share of right predictions.
    pub accuracy: f64,
}

impl Run {
    /// A run with the default settings, and the optimizer's usual rate.
    pub fn new(architecture: Architecture, optimizer: Optimizer, steps: usize) -> Self {
        Self {
            architecture,
            optimizer,
            lr: match optimizer {
                Optimizer::Muon => 1e-2,
                Optimizer::Adamw | Optimizer::NysKron if architecture == Architecture::Mlp => 2e-3,
                Optimizer::Adamw | Optimizer::NysKron => 4e-3,
                Optimizer::Sgd => 5e-2,
                Optimizer::Kfac => 6.25e-3,
                Optimizer::NysSgd => 1.0,
            },
            steps,
            batch_size: if architecture == Architecture::Transformer { 16 } else { 128 },
            size: "small".into(),
            resolution: None,
            paper: false,
            damping: None,
            rank: None,
            settings: None,
            eval_samples: 10_000,
            seed: 0,
        }
    }

    /// The rate of a step, counted from 0: up for 20 steps, then down to zero at the end.
    pub fn rate(&self, step: usize) -> f64 {
        scheduled_rate(self.lr, step, self.steps)
    }

    /// Trains a new network.
    pub fn train(&self, task: &Task, device: &Device) -> Result<Trained> {
        Ok(train_in_turns(std::slice::from_ref(self), task, device)?.remove(0))
    }

    /// Scores a network on evenly spaced `samples`.
    pub fn evaluate(&self, trained: &Trained, samples: &Samples, device: &Device) -> Score {
        if trained.diverged {
            return Score { loss: f64::NAN, accuracy: f64::NAN };
        }
        let (network, data) = (trained.network.valid(), self.loader(samples, device.clone()));
        let count = samples.count().min(self.eval_samples);
        let indices: Vec<usize> = (0..count).map(|index| index * samples.count() / count).collect();
        let mut score = Score { loss: 0.0, accuracy: 0.0 };
        for indices in indices.chunks(data.batch_size) {
            let (batch, share) = (data.batch(indices), indices.len() as f64 / count as f64);
            let logits = network.logits(batch.inputs.clone());
            let right = logits.clone().argmax(1).reshape([-1]).equal(batch.labels.clone());
            score.accuracy += share * right.float().mean().into_scalar::<f64>();
            score.loss += share * cross_entropy(logits, &batch).into_scalar::<f64>();
        }
        score
    }

    fn loader<'a>(&self, samples: &'a Samples, device: Device) -> Loader<'a> {
        Loader {
            samples,
            batch_size: self.batch_size.min(samples.count()),
            resolution: self.resolution,
            device,
        }
    }
}

/// The rate of `step`, counted from 0, in a run of `steps`.
pub(crate) fn scheduled_rate(peak: f64, step: usize, steps: usize) -> f64 {
    let rising = (step + 1) as f64 / WARM_UP as f64;
    let falling = (steps - step) as f64 / steps.saturating_sub(WARM_UP).max(1) as f64;
    peak * falling.min(rising).min(1.0)
}

fn cross_entropy(logits: Tensor<2>, batch: &Batch) -> Tensor<1> {
    -log_softmax(logits, 1).gather(1, batch.labels.clone().reshape([-1, 1])).mean()
}
