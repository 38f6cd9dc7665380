//! Making runs within a budget, and each only once.

use std::panic::{AssertUnwindSafe, catch_unwind};

use nys_core::internal::threads::lock;

use super::contender::Contender;
use super::rates::{Known, Needed};
use super::run::Run;
use super::store::Store;
use super::trial::Trial;

/// What new runs may cost in all.
#[derive(Debug, Clone, Copy)]
pub(super) struct Budget {
    pub steps: f64,
    pub seconds: f64,
}

/// Returns a run's loss, or why it failed.
pub(super) type Train<'a> = dyn FnMut(&Trial) -> Result<f64, String> + 'a;

pub(super) struct Runner<'a> {
    pub train: Box<Train<'a>>,
    pub has_curves: bool,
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
    /// Makes the runs that each of `contenders` `needs`, given those so far, until none needs any or the budget is spent.
    ///
    /// The next run is always for the one that has had the fewest steps. So all get an even share of the budget, and a
    /// change in the machine's load weighs on all alike.
    pub fn serve(&mut self, contenders: &[Contender], needs: impl Fn(&[Run]) -> Vec<Option<Needed>>) {
        loop {
            let needy = contenders.iter().zip(needs(&self.log.runs));
            let waiting: Vec<(&Contender, Needed)> =
                needy.filter_map(|(contender, needed)| Some((contender, needed?))).collect();
            if let Some(run) = waiting.iter().find_map(|&(contender, needed)| self.stored(contender, needed))
            {
                self.log.stored_runs += 1;
                self.note(run);
                continue;
            }
            let steps_had = |optimizer: &str| {
                Known { runs: &self.log.runs, optimizer }.all().map(Run::steps_taken).sum::<usize>()
            };
            let next = waiting
                .into_iter()
                .min_by_key(|(contender, _)| (steps_had(&contender.name), &contender.name));
            let Some((contender, needed)) = next.filter(|(_, needed)| self.can_afford(needed.steps)) else {
                return;
            };
            let run = self.run_anew(contender, needed);
            self.note(run);
        }
    }

    fn stored(&self, contender: &Contender, Needed { rate, steps, seed }: Needed) -> Option<Run> {
        let is_it = |run: &Run| {
            let key = (&run.optimizer, run.rate, run.steps, run.seed, run.curve.is_some());
            key == (&contender.name, rate, steps, seed, self.has_curves)
        };
        self.store.as_ref()?.find(&contender.settings, is_it).cloned()
    }

    fn note(&mut self, run: Run) {
        let share = (self.log.new_steps / self.budget.steps).max(self.log.new_seconds / self.budget.seconds);
        let with_progress = Run { budget_spent: Some(share), ..run.clone() };
        log::info!("{with_progress}");
        (self.progress)(&with_progress);
        self.log.runs.push(run);
    }

    fn run_anew(&mut self, contender: &Contender, Needed { rate, steps, seed }: Needed) -> Run {
        let trial = Trial::new(contender, rate, steps, seed);
        let outcome = catch_unwind(AssertUnwindSafe(|| (self.train)(&trial))).unwrap_or_else(|panic| {
            let message =
                panic.downcast_ref::<String>().map(String::as_str).or(panic.downcast_ref().copied());
            Err(format!("it panicked: {}", message.unwrap_or("no message")))
        });
        let seconds = trial.recorder.start.elapsed().as_secs_f64();
        let curve = std::mem::take(&mut *lock(&trial.recorder.curve));
        let run = Run {
            optimizer: contender.name.clone(),
            rate,
            steps,
            seed,
            loss: outcome.as_ref().ok().copied().filter(|loss| loss.abs() < f64::MAX),
            failure: outcome.err(),
            seconds,
            curve: self.has_curves.then_some(curve.points),
            counts_epochs: curve.counts_epochs,
            budget_spent: None,
        };
        self.log.new_steps += run.steps_taken() as f64;
        self.log.new_seconds += seconds;
        // A failure may pass, as a full disk does. So the next comparison tries that run again.
        if let (Some(store), None) = (&mut self.store, &run.failure) {
            self.log.store_failure =
                store.add(&contender.settings, &run).err().map(|error| error.to_string());
        }
        run
    }

    /// Whether that many more `steps` fit the budget, at the pace of the runs so far.
    fn can_afford(&self, steps: usize) -> bool {
        let pace = |counts: fn(&&Run) -> bool| {
            let runs = || self.log.runs.iter().filter(counts);
            runs().map(|run| run.seconds).sum::<f64>()
                / runs().map(Run::steps_taken).sum::<usize>().max(1) as f64
        };
        // A run without a loss may have stopped early, or not.
        let pace = pace(|_| true).max(pace(|run| run.loss.is_some()));
        self.log.new_steps + steps as f64 <= self.budget.steps
            && self.log.new_seconds + steps as f64 * pace <= self.budget.seconds
    }
}
