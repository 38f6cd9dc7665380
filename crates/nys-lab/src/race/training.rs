//! One run of an optimizer on a task.

use std::time::Instant;

use anyhow::Result;
use burn::module::Module;
use burn::optim::{GradientsParams, ModuleOptimizer};
use burn::tensor::Device;
use nys_optim::Seed;

use super::contender::Contender;
use super::loaded_task::LoadedTask;
use super::models::Model;
use super::rows::Rows;
use crate::train::run::scheduled_rate;

/// Samples in each batch of an evaluation.
const EVALUATION_BATCH: usize = 128;

/// Everything that decides a run on a given task.
#[derive(Debug, Clone, Copy)]
pub struct Trial {
    pub contender: Contender,
    /// The peak rate.
    pub rate: f64,
    pub steps: usize,
    pub batch_size: usize,
    pub seed: u64,
}

/// A run under way.
pub struct Training<'a> {
    trial: Trial,
    samples: &'a Rows,
    device: Device,
    /// The samples that this epoch has yet to use.
    unused: Vec<usize>,
    model: Model,
    optimizer: ModuleOptimizer,
    pub steps_taken: usize,
    /// The time of those steps, with building their batches.
    pub seconds: f64,
}

impl<'a> Training<'a> {
    pub fn new(loaded: &'a LoadedTask, trial: Trial, device: &Device) -> Result<Self> {
        Self::with_optimizer(loaded, trial, device, |model| trial.contender.init(model))
    }

    /// With the optimizer that `init` makes, in place of the trial's.
    pub fn with_optimizer(
        loaded: &'a LoadedTask,
        trial: Trial,
        device: &Device,
        init: impl FnOnce(&Model) -> ModuleOptimizer,
    ) -> Result<Self> {
        let device = device.clone().autodiff();
        device.seed(trial.seed);
        // Parameters are drawn at their first use. Visiting them now gives every optimizer the same.
        let model = (loaded.build)(&device)?.train();
        let optimizer = init(&model);
        let samples = &loaded.splits.train;
        Ok(Self {
            trial,
            samples,
            device,
            unused: Vec::new(),
            model,
            optimizer,
            steps_taken: 0,
            seconds: 0.0,
        })
    }

    /// Takes up to `steps` more steps.
    pub fn advance(mut self, steps: usize) -> Result<Self> {
        let start = Instant::now();
        for _ in 0..steps.min(self.trial.steps - self.steps_taken) {
            let indices = self.next_indices();
            let loss = self.model.loss(self.samples.batch(&indices, &self.device));
            let grads = GradientsParams::from_grads(loss.backward(), &self.model);
            drop(loss);
            let rate = scheduled_rate(self.trial.rate, self.steps_taken, self.trial.steps);
            self.model = self.optimizer.step(rate, self.model, grads);
            self.steps_taken += 1;
        }
        self.device.sync()?;
        self.seconds += start.elapsed().as_secs_f64();
        Ok(self)
    }

    /// Each epoch has its own order, and leaves out a last, short batch.
    fn next_indices(&mut self) -> Vec<usize> {
        let count = self.samples.count();
        let batch_size = self.trial.batch_size.min(count);
        if self.unused.len() < batch_size {
            self.unused = Seed::new(self.trial.seed).child(self.steps_taken as u64).choose(count, count);
        }
        self.unused.split_off(self.unused.len() - batch_size)
    }

    /// The mean loss on `samples`, or `f64::MAX` if the run diverged.
    pub fn evaluate(&self, samples: &Rows) -> f64 {
        let (model, device) = (self.model.valid(), self.device.clone().inner());
        let indices: Vec<usize> = (0..samples.count()).collect();
        let total = |part: &[usize]| {
            model.test_loss(samples.batch(part, &device)).into_scalar::<f64>() * part.len() as f64
        };
        let mean = indices.chunks(EVALUATION_BATCH).map(total).sum::<f64>() / indices.len() as f64;
        if mean.is_finite() { mean } else { f64::MAX }
    }
}

/// A model to fine-tune: that of `loaded`, after a short run of AdamW.
pub fn pretrain(loaded: &LoadedTask, device: &Device) -> Result<Model> {
    let trial = Trial { contender: Contender::ADAMW[0], rate: 0.002, steps: 1500, batch_size: 128, seed: 0 };
    Ok(Training::new(loaded, trial, device)?.advance(trial.steps)?.model)
}
