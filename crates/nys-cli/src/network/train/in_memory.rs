//! Training on samples in memory.

use anyhow::Result;
use burn::module::Module;
use burn::tensor::Device;
use nys_optim::{Batches, Seed};

use super::any_stepper::AnyStepper;
use super::score::{SETTLING_STEPS, score, with_fresh_statistics};
use super::settings::Run;
use super::training_loop::{Moment, Stream, Training, take_turns};
use crate::network::architectures::Network;
use crate::network::samples::{Loader, Samples};
use crate::network::task::Task;
use crate::output::median;

/// A network after a run.
#[derive(Debug)]
pub struct Trained {
    /// The network. If the run diverged, it is of no use.
    pub network: Network,
    /// One entry for each step taken.
    pub history: Vec<Moment>,
    /// Whether the loss stopped being finite.
    pub diverged: bool,
}

impl Trained {
    /// The time that training took.
    pub fn seconds(&self) -> f64 {
        self.history.iter().map(|moment| moment.seconds).sum()
    }

    /// The median time of the steps that refreshed, or of those that did not.
    pub fn step_seconds(&self, refreshed: bool) -> f64 {
        median(
            self.history.iter().filter(|moment| moment.refreshed == refreshed).map(|moment| moment.seconds),
        )
    }
}

/// Trains a new network for each of `runs`, in [turns](take_turns).
pub fn train_in_turns(runs: &[Run], task: &Task, device: &Device) -> Result<Vec<Trained>> {
    runs.iter().try_for_each(Run::check)?;
    let loaders: Vec<Loader> =
        runs.iter().map(|run| run.loader(&task.train, device.clone().autodiff())).collect();
    let started = runs.iter().zip(&loaders).map(|(run, data)| start(run, task, data));
    let (all, mut streams): (Vec<_>, Vec<_>) = started.collect::<Result<_>>()?;
    let trained = |(training, batches): (Training<Network, _>, &mut Stream)| {
        let Training { model, history, diverged, .. } = training;
        let lags = history.len() < SETTLING_STEPS;
        let network =
            if lags { with_fresh_statistics(&model, batches.flatten().flatten()).train() } else { model };
        Trained { network, history, diverged }
    };
    Ok(take_turns(all, &mut streams)?.into_iter().zip(&mut streams).map(trained).collect())
}

/// `run` before its first step, and its endless batches.
pub(super) fn start<'a>(
    run: &Run,
    task: &Task,
    data: &'a Loader,
) -> Result<(Training<Network, AnyStepper<'a>>, Stream<'a>)> {
    let shape = run.resolution.map_or(task.train.shape, |side| [task.train.shape[0], side, side]);
    let network = Network::new(run.architecture, &run.size, shape, task.classes, &data.device)?;
    let network = run.start(network, shape, data.batch_size, &data.device)?;
    let stepper = AnyStepper::new(run, &network, data, task.train.count())?;
    let seed = Seed::new(run.seed);
    let batches = (0..).flat_map(move |epoch| data.pass(seed.child(epoch)));
    Ok((
        Training::new(network, stepper, run.lr, run.steps),
        Box::new(batches.map(|batch| Ok(Some(batch?.0)))),
    ))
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
    /// Trains a new network.
    pub fn train(&self, task: &Task, device: &Device) -> Result<Trained> {
        Ok(train_in_turns(std::slice::from_ref(self), task, device)?.remove(0))
    }

    /// Scores a network on evenly spaced `samples`.
    pub fn evaluate(&self, trained: &Trained, samples: &Samples, device: &Device) -> Score {
        let (data, indices) =
            (self.loader(samples, device.clone()), samples.evenly_spaced(self.eval_samples));
        let batches = indices.chunks(data.batch_size).map(|indices| Ok(Some(data.batch(indices))));
        let scores = (!trained.diverged).then(|| score(&trained.network.valid(), batches).ok());
        let [loss, accuracy, _] = scores.flatten().unwrap_or([f64::NAN; 3]);
        Score { loss, accuracy }
    }

    pub(super) fn loader<'a>(&self, samples: &'a Samples, device: Device) -> Loader<'a> {
        Loader {
            samples,
            batch_size: self.batch_size.min(samples.count()),
            resolution: self.resolution,
            device,
        }
    }
}
