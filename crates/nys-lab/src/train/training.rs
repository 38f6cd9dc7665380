//! The one training loop for networks.

use std::time::Instant;

use anyhow::Result;
use burn::module::Module;
use burn::tensor::Device;
use nys_optim::{Batches, Error, Pass, Seed};

use super::run::Run;
use super::stepper::Stepper;
use super::task::{Batch, Loader, Samples, Task, cross_entropy};
use crate::networks::Network;
use crate::output::{median, progress_bar};

/// Steps in a turn: enough that a network is back in the cache for most of them.
const TURN: usize = 8;

/// A network after a run.
#[derive(Debug)]
pub struct Trained {
    /// The network; the untrained one if the run diverged.
    pub network: Network,
    /// One entry for each step taken.
    pub history: Vec<Moment>,
    /// Whether the loss stopped being finite.
    pub diverged: bool,
}

/// One step of a run.
#[derive(Debug, Clone, Copy)]
pub struct Moment {
    /// Its batch's loss.
    pub loss: f64,
    /// Its duration, with building the batch.
    pub seconds: f64,
    /// Whether it refreshed a whole-model curvature.
    pub refreshed: bool,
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

/// Trains a new network for each of `runs`. They take short turns, so that a changing load on the
/// machine weighs on all alike.
pub(super) fn train_in_turns(runs: &[Run], task: &Task, device: &Device) -> Result<Vec<Trained>> {
    let loaders: Vec<Loader> =
        runs.iter().map(|run| run.loader(&task.train, device.clone().autodiff())).collect();
    let start = |(run, data)| Training::new(run, data, task.classes);
    let mut all = runs.iter().zip(&loaders).map(start).collect::<Result<Vec<_>>>()?;
    let longest = runs.iter().map(|run| run.steps).max().unwrap_or(0);
    let bar = progress_bar(longest);
    for done in (0..longest).step_by(TURN) {
        all = all.into_iter().map(Training::take_turn).collect::<Result<_>>()?;
        if all.iter().all(|training| training.trained.diverged) {
            break;
        }
        bar.set_position(done as u64);
        if let Some(last) = all[0].trained.history.last() {
            bar.set_message(format!("loss {:.3}", last.loss));
        }
    }
    bar.finish_and_clear();
    Ok(all.into_iter().map(|training| training.trained).collect())
}

/// A run under way.
struct Training<'a> {
    run: &'a Run,
    data: &'a Loader<'a>,
    classes: usize,
    batches: Pass<'a, Batch>,
    stepper: Stepper,
    trained: Trained,
}

impl<'a> Training<'a> {
    fn new(run: &'a Run, data: &'a Loader<'a>, classes: usize) -> Result<Self> {
        run.check()?;
        let network = untrained(run, data, classes)?;
        let batches = (0..).flat_map(|epoch| data.pass(Seed::new(run.seed).child(epoch)));
        Ok(Self {
            run,
            data,
            classes,
            batches: Box::new(batches.take(run.steps)),
            stepper: Stepper::new(run, &network, data.samples.count())?,
            trained: Trained { network, history: Vec::new(), diverged: false },
        })
    }

    fn take_turn(mut self) -> Result<Self> {
        let (Trained { mut network, mut history, mut diverged }, mut clock) = (self.trained, Instant::now());
        for batch in self.batches.by_ref().take(if diverged { 0 } else { TURN }) {
            let rate = self.run.rate(history.len());
            let Some((stepped, step)) = self.stepper.step(rate, network, &batch?.0, self.data)? else {
                (network, diverged) = (untrained(self.run, self.data, self.classes)?, true);
                break;
            };
            network = stepped;
            self.data.device.sync().map_err(|error| Error::Device(error.to_string()))?;
            let seconds = std::mem::replace(&mut clock, Instant::now()).elapsed().as_secs_f64();
            history.push(Moment { loss: step.loss, seconds, refreshed: step.refreshed });
        }
        Ok(Self { trained: Trained { network, history, diverged }, ..self })
    }
}

fn untrained(run: &Run, data: &Loader, classes: usize) -> Result<Network> {
    let shape = run.resolution.map_or(data.samples.shape, |side| [data.samples.shape[0], side, side]);
    data.device.seed(run.seed);
    // Parameters are drawn at their first use. Visiting them now gives every optimizer the same.
    Network::new(run.architecture, &run.size, shape, classes, &data.device).map(Module::train)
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
