//! Making runs within a budget, and each only once.

use std::time::Instant;

use burn::optim::ModuleOptimizer;
use serde_json::Value;

use super::answer::Rung;
use super::run::Run;
use super::search::{SEEDS, tune_rate};
use super::store::Store;

/// An optimizer in a comparison.
pub(super) struct Contender<'a> {
    pub name: String,
    /// Its config, or null for a rival.
    pub settings: Value,
    pub init: Box<dyn Fn() -> ModuleOptimizer + 'a>,
}

/// The budget does not allow the next run.
pub(super) struct Spent;

/// What new runs may cost in all.
#[derive(Debug, Clone, Copy)]
pub(super) struct Budget {
    pub steps: f64,
    pub seconds: f64,
}

type Train<'a> = dyn FnMut(ModuleOptimizer, f64, usize, u64) -> Result<f64, String> + 'a;

pub(super) struct Runner<'a> {
    pub train: Box<Train<'a>>,
    pub progress: Box<dyn FnMut(&Run) + 'a>,
    pub store: Option<Store>,
    pub budget: Budget,
    pub log: Log,
}

/// What a runner has done.
#[derive(Default)]
pub(super) struct Log {
    /// Every run that was used, in order.
    pub runs: Vec<Run>,
    /// How many of those came from the store.
    pub stored_runs: usize,
    /// The steps and the time of the others.
    pub new_steps: f64,
    pub new_seconds: f64,
    /// Why the store lacks the last runs, if it does.
    pub store_failure: Option<String>,
}

impl Runner<'_> {
    /// The best rate for runs of `steps`, on the first seed.
    pub fn tune(&mut self, contender: &Contender, rate: f64, steps: usize) -> Result<f64, Spent> {
        tune_rate(rate, |rate| Ok(self.run(contender, rate, steps, 0)?.score()))
    }

    /// The rate for runs of `steps`, after those of the `last` rung. A longer run that ends higher has overfitted or
    /// lost its way, so half the rate is tried for it.
    pub fn next_rate(&mut self, contender: &Contender, last: Rung, steps: usize) -> Result<f64, Spent> {
        if steps <= last.steps {
            return Ok(last.rate);
        }
        let mut loss = |rate, steps| Ok(self.run(contender, rate, steps, 0)?.score());
        let (shorter, longer) = (loss(last.rate, last.steps)?, loss(last.rate, steps)?);
        let half_helps = longer > shorter && loss(last.rate / 2.0, steps)? < longer;
        Ok(if half_helps { last.rate / 2.0 } else { last.rate })
    }

    /// Runs every seed, or none if the budget would not last.
    pub fn measure(&mut self, contender: &Contender, rate: f64, steps: usize) -> Result<Rung, Spent> {
        let missing = (0..SEEDS).filter(|&seed| self.known(contender, rate, steps, seed).is_none()).count();
        self.check_budget(missing as f64 * steps as f64)?;
        let runs = (0..SEEDS).map(|seed| self.run(contender, rate, steps, seed));
        Ok(Rung::of(&runs.collect::<Result<Vec<Run>, Spent>>()?))
    }

    fn known(&self, contender: &Contender, rate: f64, steps: usize, seed: u64) -> Option<Run> {
        let stored = self.store.iter().flat_map(|store| store.runs_with(&contender.settings));
        let is_it = |run: &&Run| {
            run.optimizer == contender.name && (run.rate, run.steps, run.seed) == (rate, steps, seed)
        };
        self.log.runs.iter().chain(stored).find(is_it).cloned()
    }

    fn run(&mut self, contender: &Contender, rate: f64, steps: usize, seed: u64) -> Result<Run, Spent> {
        let run = match self.known(contender, rate, steps, seed) {
            Some(run) if self.log.runs.contains(&run) => return Ok(run),
            Some(run) => {
                self.log.stored_runs += 1;
                run
            }
            None => self.run_anew(contender, rate, steps, seed)?,
        };
        (self.progress)(&run);
        self.log.runs.push(run.clone());
        Ok(run)
    }

    fn run_anew(&mut self, contender: &Contender, rate: f64, steps: usize, seed: u64) -> Result<Run, Spent> {
        self.check_budget(steps as f64)?;
        let start = Instant::now();
        let outcome = (self.train)((contender.init)(), rate, steps, seed);
        let seconds = start.elapsed().as_secs_f64();
        self.log.new_steps += steps as f64;
        self.log.new_seconds += seconds;

        let loss = outcome.as_ref().ok().copied().filter(|loss| loss.abs() < f64::MAX);
        let run = Run {
            optimizer: contender.name.clone(),
            rate,
            steps,
            seed,
            loss,
            failure: outcome.err(),
            seconds,
        };
        // A failure may pass, as a full disk does. So the next comparison tries that run again.
        if let (Some(store), None) = (&mut self.store, &run.failure) {
            self.log.store_failure =
                store.add(&contender.settings, &run).err().map(|error| error.to_string());
        }
        Ok(run)
    }

    /// Succeeds if that many more `steps` fit the budget, at the pace of the runs so far.
    fn check_budget(&self, steps: f64) -> Result<(), Spent> {
        let finished = || self.log.runs.iter().filter(|run| run.loss.is_some());
        let past_steps: f64 = finished().map(|run| run.steps as f64).sum();
        let pace = finished().map(|run| run.seconds).sum::<f64>() / past_steps.max(1.0);
        let fits = self.log.new_steps + steps <= self.budget.steps
            && self.log.new_seconds + steps * pace <= self.budget.seconds;
        if fits || steps == 0.0 { Ok(()) } else { Err(Spent) }
    }
}

impl Log {
    /// The run with the lowest loss among those of the first seed that `optimizer` made with `steps`.
    pub fn best_run(&self, optimizer: &str, steps: usize) -> Option<&Run> {
        let is_wanted = |run: &&Run| run.optimizer == optimizer && (run.steps, run.seed) == (steps, 0);
        let finished = self.runs.iter().filter(is_wanted).filter(|run| run.loss.is_some());
        finished.min_by(|a, b| a.score().total_cmp(&b.score()))
    }
}
