//! One run on a task, in place of the race.

use std::num::NonZeroUsize;

use anyhow::{Result, ensure};
use nys_cli::train::Schedule;

use super::averaging;
use super::contender::Contender;
use super::search::{Losses, Search};
use super::trial::Trial;

/// The test losses that a run at a constant learning rate prints.
const POINTS: usize = 10;

/// A contender's name, or `adamw-default` for AdamW with Burn's `beta_2` and `epsilon`.
fn contender(name: &str) -> Result<Contender, String> {
    if name == "adamw-default" { Ok(Contender::ADAMW[3]) } else { Contender::named(name) }
}

/// The options of one run in place of the race. Each defaults to the task's own.
#[derive(Debug, clap::Args)]
pub struct SingleRun {
    /// In place of the race, train once with adamw, adamw-default, nys-kron, nys-kron-dense, muon or soap
    #[arg(long, value_parser = contender, conflicts_with_all = ["time_only", "steps_only", "baselines_only", "compare"])]
    pub only: Option<Contender>,
    /// That run's peak learning rate
    #[arg(long, requires = "only")]
    lr: Option<f64>,
    /// Its steps; or with --averaging, those of the longest run that decays
    #[arg(long, requires = "sized")]
    pub steps: Option<NonZeroUsize>,
    /// Its samples in a batch
    #[arg(long, requires = "only")]
    batch_size: Option<NonZeroUsize>,
    /// Its weight decay
    #[arg(long, requires = "only")]
    weight_decay: Option<f32>,
    /// Its seed
    #[arg(long, requires = "only")]
    seed: Option<u64>,
    /// Keep its learning rate constant, and print the test loss after each tenth of the steps
    #[arg(long, requires = "only")]
    constant: bool,
    /// Test the average of its weights
    #[arg(long, requires = "constant")]
    average: bool,
    /// Print NysKron's report after its last step, in place of its losses
    #[arg(long, requires = "only", conflicts_with = "average")]
    report: bool,
}

impl SingleRun {
    /// Trains, and returns the result as a line of text.
    pub fn run(&self, search: &Search, contender: Contender) -> Result<String> {
        let trial = self.trial(search.first_trial(contender))?;
        let what = format!("{} at {} for {} steps", contender.name(), trial.rate, trial.steps);
        if self.report {
            let schedule = if self.constant { Schedule::Constant } else { trial.schedule };
            return Ok(format!("{what}:\n{}", search.report(Trial { schedule, ..trial })?));
        }
        if !self.constant {
            let Losses { validation, test, seconds } = search.losses(trial)?;
            return Ok(format!(
                "{what}: validation loss {validation:.4}, test loss {test:.4}, {seconds:.1} s"
            ));
        }
        let steps: Vec<usize> = (1..=POINTS).map(|point| trial.steps * point / POINTS).collect();
        let trial = Trial { schedule: Schedule::Constant, ..trial };
        let losses = if self.average {
            averaging::curve(search, trial, &steps, &[])?.test
        } else {
            search.curve(trial, &steps)?
        };
        Ok(format!("{what}: test losses {losses:.4?}"))
    }

    fn trial(&self, first: Trial) -> Result<Trial> {
        let (rate, weight_decay) =
            (self.lr.unwrap_or(first.rate), self.weight_decay.unwrap_or(first.weight_decay));
        let is_size = |number: f64| number.is_finite() && number >= 0.0;
        ensure!(
            is_size(rate) && is_size(weight_decay.into()),
            "--lr and --weight-decay must be finite, and not negative"
        );
        let steps = self.steps.map_or(first.steps, NonZeroUsize::get);
        let batch_size = self.batch_size.map_or(first.batch_size, NonZeroUsize::get);
        Ok(Trial { rate, weight_decay, steps, batch_size, seed: self.seed.unwrap_or(0), ..first })
    }
}
