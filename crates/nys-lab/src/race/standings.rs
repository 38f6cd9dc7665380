//! What the race finds on one task.

use anyhow::Result;

use super::contender::Contender;
use super::search::{Ladder, Measured, Search};
use super::tasks::Task;
use super::training::Trial;

/// NysKron's ladder starts on this rung: half of AdamW's steps.
const FIRST_RUNG: i32 = 2;
/// If NysKron never reaches the target, it counts as taking this many times AdamW's steps.
const NEVER: f64 = 3.0;
/// Few people have the best rate, so both optimizers also run at this many times less, and more.
const RATE_ERROR: f64 = 4.0;
/// AdamW and NysKron are timed over at most this many steps: ten refresh intervals.
const TIMED_STEPS: usize = 320;
/// Muon and SOAP are timed over fewer, as a step of theirs can cost ten of AdamW's.
const RIVAL_TIMED_STEPS: usize = 160;

/// Both optimizers at one rate, for the task's whole steps.
pub struct Swap {
    pub adamw: Measured,
    pub kron: Measured,
}

/// The part of the race that needs no clock.
pub struct Steps {
    /// At AdamW's best rate. AdamW's median is the target.
    pub tuned: Swap,
    pub low_rate: Swap,
    pub high_rate: Swap,
    /// The seeds on which AdamW, and NysKron, diverge at the high rate.
    pub diverging_seeds: [usize; 2],
    /// AdamW may reach its own loss in fewer steps.
    pub adamw: Ladder,
    pub kron: Ladder,
}

/// Seconds for a whole training step.
#[derive(Debug, Clone, Copy)]
pub struct StepSeconds {
    pub adamw: f64,
    pub kron: f64,
    /// Muon's and SOAP's, if they take part.
    pub rivals: Option<[f64; 2]>,
}

/// All that the race finds on one task.
pub struct Standings {
    pub task: Task,
    pub steps: Steps,
    pub seconds: StepSeconds,
    /// Muon and SOAP, each tuned for the time that half of AdamW's steps take NysKron.
    pub rivals: Option<[Measured; 2]>,
}

impl Swap {
    /// Runs AdamW's `trial` with both optimizers, at its rate times `factor`.
    fn find(search: &Search, trial: Trial, factor: f64) -> Result<Self> {
        let trial = Trial { rate: trial.rate * factor, ..trial };
        let adamw = search.measure(trial)?;
        Ok(Self { adamw, kron: search.measure(Trial { contender: Contender::NysKron, ..trial })? })
    }

    /// NysKron's test loss over AdamW's.
    pub fn ratio(&self) -> f64 {
        self.kron.median / self.adamw.median
    }
}

impl Steps {
    pub fn find(search: &Search) -> Result<Self> {
        let best = search.tune_adamw()?;
        let tuned = Swap::find(search, best, 1.0)?;
        let high_rate = Swap::find(search, best, RATE_ERROR)?;
        Ok(Self {
            low_rate: Swap::find(search, best, 1.0 / RATE_ERROR)?,
            diverging_seeds: [
                search.diverging_seeds(high_rate.adamw.trial)?,
                search.diverging_seeds(high_rate.kron.trial)?,
            ],
            adamw: search.ladder(best, 0, tuned.adamw.median)?,
            kron: search.ladder(tuned.kron.trial, FIRST_RUNG, tuned.adamw.median)?,
            high_rate,
            tuned,
        })
    }

    /// How many times fewer steps NysKron takes to the target.
    pub fn gain(&self) -> f64 {
        self.adamw.steps.zip(self.kron.steps).map_or(1.0 / NEVER, |(adamw, kron)| adamw / kron)
    }

    /// NysKron with half of the task's steps, at its own best rate.
    pub fn at_half(&self) -> Measured {
        self.kron.rungs[0]
    }
}

impl StepSeconds {
    pub fn find(search: &Search, with_rivals: bool) -> Result<Self> {
        let trial = |contender, most: usize| Trial {
            steps: search.steps_at(FIRST_RUNG).min(most),
            ..search.first_trial(contender)
        };
        let mut trials =
            vec![trial(Contender::ADAMW[0], TIMED_STEPS), trial(Contender::NysKron, TIMED_STEPS)];
        if with_rivals {
            trials.extend(Contender::RIVALS.map(|rival| trial(rival, RIVAL_TIMED_STEPS)));
        }
        let seconds = search.step_seconds(&trials)?;
        Ok(Self { adamw: seconds[0], kron: seconds[1], rivals: seconds[2..].try_into().ok() })
    }

    /// `None` for a rival that takes no part.
    pub fn of(&self, contender: Contender) -> Option<f64> {
        match contender {
            Contender::AdamW { .. } => Some(self.adamw),
            Contender::NysKron => Some(self.kron),
            Contender::Muon => self.rivals.map(|[muon, _]| muon),
            Contender::Soap => self.rivals.map(|[_, soap]| soap),
        }
    }
}

impl Standings {
    pub fn find(search: &Search, with_rivals: bool) -> Result<Self> {
        let seconds = StepSeconds::find(search, with_rivals)?;
        let steps = Steps::find(search)?;
        let kron = steps.at_half().trial;
        let at_equal_time = |contender, step_seconds: f64| {
            let steps = (kron.steps as f64 * seconds.kron / step_seconds).ceil() as usize;
            search.measure(search.tune_rate(Trial { contender, steps, ..kron })?)
        };
        let rivals = match seconds.rivals {
            Some([muon, soap]) => {
                Some([at_equal_time(Contender::Muon, muon)?, at_equal_time(Contender::Soap, soap)?])
            }
            None => None,
        };
        Ok(Self { task: search.task, steps, seconds, rivals })
    }

    /// A training step's time with NysKron, over that with AdamW.
    pub fn step_cost(&self) -> f64 {
        self.seconds.kron / self.seconds.adamw
    }

    /// How many times sooner NysKron reaches the target.
    pub fn sooner(&self) -> f64 {
        self.steps.gain() / self.step_cost()
    }
}
