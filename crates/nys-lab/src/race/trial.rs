//! One run of an optimizer on a task.

use anyhow::Result;
use burn::module::Module;
use burn::optim::ModuleOptimizer;
use burn::tensor::Device;
use nys_cli::data::{Loader, Samples};
use nys_cli::train::{Schedule, Stream, Training};
use nys_optim::Seed;

use super::contender::Contender;
use super::loaded_task::LoadedTask;
use super::models::Model;

/// Samples in each batch of an evaluation.
const EVALUATION_BATCH: usize = 128;
/// The default of Burn's AdamW, and what is tried beside it where weight decay is tuned.
pub const WEIGHT_DECAYS: [f32; 3] = [1e-4, 0.1, 0.5];

/// Everything that decides a run on a given task.
#[derive(Debug, Clone, Copy)]
pub struct Trial {
    pub contender: Contender,
    /// The peak learning rate.
    pub rate: f64,
    pub schedule: Schedule,
    pub weight_decay: f32,
    pub steps: usize,
    pub batch_size: usize,
    pub seed: u64,
}

pub type Run = Training<Model, ModuleOptimizer>;

impl Trial {
    /// A run of the first seed, with a decaying learning rate.
    pub fn new(contender: Contender, rate: f64, steps: usize, batch_size: usize) -> Self {
        Self {
            contender,
            rate,
            schedule: Schedule::Decay,
            weight_decay: WEIGHT_DECAYS[0],
            steps,
            batch_size,
            seed: 0,
        }
    }

    /// The run before its first step, and its batches. Each epoch has its own order, and leaves out a last, short batch.
    pub fn start<'a>(self, loaded: &'a LoadedTask, device: &Device) -> Result<(Run, Stream<'a>)> {
        let (samples, device) = (&loaded.task.train, device.clone().autodiff());
        device.seed(self.seed);
        // Parameters are drawn at their first use. Visiting them now gives every optimizer the same.
        let model = (loaded.build)(&device)?.train();
        let optimizer = self.contender.init(&model, self.weight_decay);

        let (count, batch_size, mut unused) =
            (samples.count(), self.batch_size.min(samples.count()), Vec::new());
        let loader = Loader { samples, batch_size, resolution: None, device };
        let batches = (0..).map(move |step| {
            if unused.len() < batch_size {
                unused = Seed::new(self.seed).child(step).choose(count, count);
            }
            Ok(Some(loader.batch(&unused.split_off(unused.len() - batch_size))))
        });
        let mut run = Training::new(model, optimizer, self.rate, self.steps);
        run.schedule = self.schedule;
        Ok((run, Box::new(batches)))
    }

    /// The whole run, with the contender or with another `optimizer`.
    pub fn run(
        self,
        loaded: &LoadedTask,
        optimizer: Option<ModuleOptimizer>,
        device: &Device,
    ) -> Result<Run> {
        let (mut run, batches) = self.start(loaded, device)?;
        run.stepper = optimizer.unwrap_or(run.stepper);
        run.advance(batches, |_, _| Ok(()))
    }
}

/// The mean loss on `samples`, or `f64::MAX` if the `run` diverged.
pub fn evaluate(run: &Run, samples: &Samples, device: &Device) -> f64 {
    let loader = Loader { samples, batch_size: EVALUATION_BATCH, resolution: None, device: device.clone() };
    let (model, indices) = (run.model.valid(), samples.evenly_spaced(usize::MAX));
    let total =
        |part: &[usize]| model.test_loss(&loader.batch(part)).into_scalar::<f64>() * part.len() as f64;
    let mean = indices.chunks(EVALUATION_BATCH).map(total).sum::<f64>() / indices.len() as f64;
    if mean.is_finite() && !run.diverged { mean } else { f64::MAX }
}

/// A model to fine-tune: that of `loaded`, after a short run of AdamW.
pub fn pretrain(loaded: &LoadedTask, device: &Device) -> Result<Model> {
    Ok(Trial::new(Contender::ADAMW[0], 0.002, 1500, 128).run(loaded, None, device)?.model)
}
