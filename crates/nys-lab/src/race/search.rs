//! Tuning and timing on one task, the same way for every optimizer.

use anyhow::Result;
use burn::tensor::Device;
use nys_cli::train::take_turns;
use nys_optim::search::{self, LOWEST_RUNG, SEEDS};
use nys_optim::{Compare, Comparison, NysKronReport};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use super::contender::Contender;
use super::keys::Keys;
use super::loaded_task::LoadedTask;
use super::tasks::{Sources, TaskName};
use super::trial::{Trial, WEIGHT_DECAYS, evaluate};
use crate::output::{median, name, say};
use crate::results::Results;

/// The race's ladder ends at twice AdamW's steps.
const HIGHEST_RUNG: i32 = -2;

/// A task, and the folder that remembers runs on it.
pub struct Search<'a> {
    pub task: TaskName,
    loaded: LoadedTask,
    device: Device,
    results: &'a Results,
    keys: Keys,
}

#[derive(Debug, Clone, Copy, Serialize, Deserialize)]
pub struct Losses {
    pub validation: f64,
    pub test: f64,
    /// The time of its steps, on a machine that may have been busy.
    pub seconds: f64,
}

/// A trial's test losses over the seeds.
#[derive(Debug, Clone, Copy)]
pub struct Measured {
    pub trial: Trial,
    pub lowest: f64,
    pub median: f64,
    pub highest: f64,
}

/// Whole runs of several lengths, and where they cross a target loss.
pub struct Ladder {
    pub rungs: Vec<Measured>,
    /// The steps needed, or `None` if no rung gets there.
    pub steps: Option<f64>,
}

impl<'a> Search<'a> {
    pub fn new(task: TaskName, sources: &Sources, device: &Device, results: &'a Results) -> Result<Self> {
        let loaded = task.load(sources, device)?;
        let keys = Keys::new(task, &loaded, device);
        Ok(Self { task, loaded, device: device.clone(), results, keys })
    }

    /// The task's whole run, at the rate that searches start from.
    pub fn first_trial(&self, contender: Contender) -> Trial {
        let plan = self.task.plan();
        Trial::new(contender, plan.first_rate, plan.steps, plan.batch_size)
    }

    /// The seeds for timing, and for runs at a wrong rate. The published models are slow, and take one.
    pub fn seeds_for_checks(&self) -> u64 {
        if self.task.is_pretrained() { 1 } else { SEEDS }
    }

    /// Trains and evaluates, unless that was done before.
    pub fn losses(&self, trial: Trial) -> Result<Losses> {
        self.remember("losses", trial, |loaded, device| {
            let trained = trial.run(loaded, None, device)?;
            let [validation, test] =
                [&loaded.validation, &loaded.task.test].map(|samples| evaluate(&trained, samples, device));
            let losses = Losses { validation, test, seconds: trained.seconds() };
            let Trial { contender, steps, rate, seed, .. } = trial;
            say!(
                "{}, {contender:?}, {steps} steps, rate {rate}, seed {seed}: validation loss {:.4} in {:.1} s",
                name(&self.task),
                losses.validation,
                trained.seconds()
            );
            Ok(losses)
        })
    }

    /// The figure `what` of `trial`, which `find` is asked for unless it is stored.
    pub fn remember<T: Serialize + DeserializeOwned>(
        &self,
        what: &str,
        trial: Trial,
        find: impl FnOnce(&LoadedTask, &Device) -> Result<T>,
    ) -> Result<T> {
        self.results.remember(&self.keys.of(what, &[trial]), || find(&self.loaded, &self.device))
    }

    /// The test losses of one run, after each of `steps`.
    pub fn curve(&self, trial: Trial, steps: &[usize]) -> Result<Vec<f64>> {
        self.remember(&format!("curve at {steps:?}"), trial, |loaded, device| {
            let (mut run, mut batches) = trial.start(loaded, device)?;
            let mut losses = Vec::new();
            for &step in steps {
                let left = step.saturating_sub(run.done);
                run = run.advance(batches.by_ref().take(left), |_, _| Ok(()))?;
                losses.push(evaluate(&run, &loaded.task.test, device));
            }
            say!("{}, {trial:?}: test losses {losses:.4?}", name(&self.task));
            Ok(losses)
        })
    }

    pub fn measure(&self, trial: Trial, seeds: u64) -> Result<Measured> {
        let test = |seed| Ok(self.losses(Trial { seed, ..trial })?.test);
        let mut losses = (0..seeds).map(test).collect::<Result<Vec<f64>>>()?;
        losses.sort_by(f64::total_cmp);
        Ok(Measured {
            trial,
            lowest: losses[0],
            median: losses[losses.len() / 2],
            highest: losses[losses.len() - 1],
        })
    }

    /// The seeds on which `trial` diverges: its test loss is not finite, or is above the untrained model's.
    pub fn diverging_seeds(&self, trial: Trial, seeds: u64) -> Result<usize> {
        let untrained = Trial { steps: 0, ..self.first_trial(Contender::ADAMW[0]) };
        let mut count = 0;
        for seed in 0..seeds {
            let before = self.losses(Trial { seed, ..untrained })?.test;
            count += usize::from(self.losses(Trial { seed, ..trial })?.test > before);
        }
        Ok(count)
    }

    /// The first of `trials` with the lowest validation loss.
    fn best(&self, trials: &[Trial]) -> Result<Trial> {
        let mut best = trials[0];
        for &trial in &trials[1..] {
            if self.losses(trial)?.validation < self.losses(best)?.validation {
                best = trial;
            }
        }
        Ok(best)
    }

    /// Halves or doubles the rate until neither lowers the validation loss.
    pub fn tune_rate(&self, trial: Trial) -> Result<Trial> {
        let loss = |rate| self.losses(Trial { rate, ..trial }).map(|losses| losses.validation);
        Ok(Trial { rate: search::tune_rate(trial.rate, loss)?, ..trial })
    }

    /// `trial` at its best weight decay, on a task where that is tuned.
    pub fn tune_weight_decay(&self, trial: Trial) -> Result<Trial> {
        if !self.task.is_on_dictionary() {
            return Ok(trial);
        }
        let trial = self.tune_rate(trial)?;
        self.best(&WEIGHT_DECAYS.map(|weight_decay| Trial { weight_decay, ..trial }))
    }

    /// Tunes AdamW's rate, then its `beta_2` and `epsilon`, then its rate again.
    pub fn tune_adamw(&self) -> Result<Trial> {
        let trial = self.tune_rate(self.tune_weight_decay(self.first_trial(Contender::ADAMW[0]))?)?;
        self.tune_rate(self.best(&Contender::ADAMW.map(|contender| Trial { contender, ..trial }))?)
    }

    /// Shortens or lengthens `trial` from the rung `first`, until two neighbouring runs lie on either side
    /// of `target`. Rung 0 is the task's whole run, and each has its rate tuned.
    pub fn ladder(&self, mut trial: Trial, first: i32, target: f64) -> Result<Ladder> {
        let mut ladder = search::Ladder::new(target, first, HIGHEST_RUNG..=LOWEST_RUNG);
        let mut rungs = Vec::new();
        trial = self.tune_weight_decay(Trial { steps: self.steps_at(first), ..trial })?;
        while let Some(rung) = ladder.next_rung() {
            trial = self.tune_rate(Trial { steps: self.steps_at(rung), ..trial })?;
            let measured = self.measure(trial, SEEDS)?;
            ladder.push(measured.median);
            rungs.push(measured);
        }
        let steps: Vec<f64> = rungs.iter().map(|rung| rung.trial.steps as f64).collect();
        Ok(Ladder { steps: ladder.cost(&steps), rungs })
    }

    pub fn steps_at(&self, rung: i32) -> usize {
        search::steps_at(self.task.plan().steps, rung)
    }

    /// What a user's `Compare` finds with its defaults, from the rate that searches start from times `start_at`. For a
    /// `tie`, both sides train with AdamW.
    pub fn compare(&self, start_at: f64, tie: bool) -> Result<Comparison> {
        let first = self.first_trial(Contender::ADAMW[1]);
        let train = |optimizer, rate, steps, seed| {
            let trained = Trial { rate, steps, seed, ..first }.run(
                &self.loaded,
                (!tie).then_some(optimizer),
                &self.device,
            )?;
            anyhow::Ok(evaluate(&trained, &self.loaded.validation, &self.device))
        };
        let progress = |run: &nys_optim::Run| say!("{}, {run}", name(&self.task));
        Ok(Compare::new(first.rate * start_at, first.steps).with_progress(progress).run(train)?)
    }

    /// What NysKron reports at the end of `trial`.
    pub fn report(&self, trial: Trial) -> Result<NysKronReport> {
        let trained = trial.run(&self.loaded, None, &self.device)?;
        Ok(NysKronReport::new(&trained.stepper, &trained.model)?)
    }

    /// Seconds for a step of each trial. They take short turns, so that a changing load on the machine
    /// weighs on all alike. Each figure is the first trial's median times the median ratio to it.
    pub fn step_seconds(&self, trials: &[Trial]) -> Result<Vec<f64>> {
        self.results.remember(&self.keys.of("seconds", trials), || {
            let rounds = (0..self.seeds_for_checks())
                .map(|seed| self.time_in_turns(trials, seed))
                .collect::<Result<Vec<_>>>()?;
            let first = median(rounds.iter().map(|round| round[0]));
            let ratio = |index: usize| median(rounds.iter().map(|round| round[index] / round[0]));
            Ok((0..trials.len()).map(|index| first * ratio(index)).collect())
        })
    }

    fn time_in_turns(&self, trials: &[Trial], seed: u64) -> Result<Vec<f64>> {
        let start = |&trial: &Trial| Trial { seed, ..trial }.start(&self.loaded, &self.device);
        let (all, mut streams): (Vec<_>, Vec<_>) = trials.iter().map(start).collect::<Result<_>>()?;
        Ok(take_turns(all, &mut streams)?.iter().map(|run| run.seconds() / run.done as f64).collect())
    }
}
