//! What the race finds on one task.

use anyhow::Result;
use nys_optim::search::{FIRST_RUNG, SEEDS};

use super::constant::worth_of_a_step;
use super::contender::Contender;
use super::search::{Ladder, Measured, Search};
use super::tasks::TaskName;
use super::trial::Trial;

/// An optimizer that never reaches the target counts as taking this many times AdamW's steps.
const NEVER: f64 = 3.0;
/// Few people have the best rate, so AdamW and NysKron also run at this many times less, and more.
const RATE_ERROR: f64 = 4.0;
/// AdamW and NysKron are timed over at most this many steps.
const TIMED_STEPS: usize = 320;
/// Muon and SOAP are timed over fewer, as a step of theirs can cost ten of AdamW's.
const RIVAL_TIMED_STEPS: usize = 160;

/// The runs of all optimizers but NysKron.
pub struct Baselines {
    /// AdamW at its best settings, for the task's whole steps. Its median is the target.
    pub tuned: Measured,
    pub low_rate: Measured,
    pub high_rate: Measured,
    /// The seeds on which AdamW diverges at the high rate.
    pub diverging_seeds: usize,
    /// AdamW may reach its own loss in fewer steps.
    pub ladder: Ladder,
    /// Muon's and SOAP's, if they take part.
    pub rivals: Option<[Ladder; 2]>,
}

/// The part of the race that needs no clock. All but the baselines are NysKron's.
pub struct Steps {
    pub baselines: Baselines,
    /// At AdamW's rate and steps.
    pub swapped: Measured,
    pub low_rate: Measured,
    pub high_rate: Measured,
    /// The seeds that diverge at the high rate.
    pub diverging_seeds: usize,
    pub kron: Ladder,
    /// How many of AdamW's steps one step is worth, at a low constant learning rate.
    pub worth_at_constant_rate: f64,
}

/// How one optimizer reaches the target, beside AdamW.
#[derive(Debug, Clone, Copy)]
pub struct Finish {
    /// `None` if it never does.
    pub steps: Option<f64>,
    /// AdamW's steps over its own.
    pub fewer_steps: f64,
    /// A training step's time, over that with AdamW.
    pub step_cost: f64,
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
    pub task: TaskName,
    pub steps: Steps,
    pub seconds: StepSeconds,
}

/// Runs `trial` at its rate times `factor`.
fn at_wrong_rate(search: &Search, trial: Trial, factor: f64) -> Result<Measured> {
    search.measure(Trial { rate: trial.rate * factor, ..trial }, search.seeds_for_checks())
}

impl Baselines {
    pub fn find(search: &Search, with_rivals: bool) -> Result<Self> {
        let best = search.tune_adamw()?;
        let tuned = search.measure(best, SEEDS)?;
        let high_rate = at_wrong_rate(search, best, RATE_ERROR)?;
        let rival = |contender| search.ladder(Trial { contender, ..best }, FIRST_RUNG, tuned.median);
        Ok(Self {
            tuned,
            low_rate: at_wrong_rate(search, best, 1.0 / RATE_ERROR)?,
            high_rate,
            diverging_seeds: search.diverging_seeds(high_rate.trial, search.seeds_for_checks())?,
            ladder: search.ladder(best, 0, tuned.median)?,
            rivals: if with_rivals { Some([rival(Contender::Muon)?, rival(Contender::Soap)?]) } else { None },
        })
    }

    /// What the race would call NysKron's gain in steps, if that were AdamW under another name.
    pub fn gain_over_itself(&self, search: &Search) -> Result<f64> {
        Ok(self.gain(&search.ladder(self.tuned.trial, FIRST_RUNG, self.tuned.median)?))
    }

    /// AdamW's steps to the target, over those of `ladder`.
    fn gain(&self, ladder: &Ladder) -> f64 {
        self.ladder.steps.zip(ladder.steps).map_or(1.0 / NEVER, |(adamw, own)| adamw / own)
    }
}

impl Steps {
    pub fn find(search: &Search, with_rivals: bool) -> Result<Self> {
        let baselines = Baselines::find(search, with_rivals)?;
        let swap = Trial { contender: Contender::NysKron, ..baselines.tuned.trial };
        let high_rate = at_wrong_rate(search, swap, RATE_ERROR)?;
        Ok(Self {
            swapped: search.measure(swap, SEEDS)?,
            low_rate: at_wrong_rate(search, swap, 1.0 / RATE_ERROR)?,
            high_rate,
            diverging_seeds: search.diverging_seeds(high_rate.trial, search.seeds_for_checks())?,
            kron: search.ladder(swap, FIRST_RUNG, baselines.tuned.median)?,
            worth_at_constant_rate: worth_of_a_step(search, baselines.tuned.trial)?,
            baselines,
        })
    }

    /// AdamW's steps to the target, over those of `ladder`.
    pub fn gain(&self, ladder: &Ladder) -> f64 {
        self.baselines.gain(ladder)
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
            Contender::DenseNysKron => None,
            Contender::Muon => self.rivals.map(|[muon, _]| muon),
            Contender::Soap => self.rivals.map(|[_, soap]| soap),
        }
    }
}

impl Finish {
    /// AdamW's time to the target, over this optimizer's.
    pub fn sooner(self) -> f64 {
        self.fewer_steps / self.step_cost
    }
}

impl Standings {
    pub fn find(search: &Search, with_rivals: bool) -> Result<Self> {
        let seconds = StepSeconds::find(search, with_rivals)?;
        Ok(Self { task: search.task, steps: Steps::find(search, with_rivals)?, seconds })
    }

    pub fn kron(&self) -> Finish {
        self.finish(&self.steps.kron, self.seconds.kron)
    }

    /// Muon's and SOAP's, if they take part.
    pub fn rivals(&self) -> Option<[Finish; 2]> {
        let (ladders, seconds) = self.steps.baselines.rivals.as_ref().zip(self.seconds.rivals)?;
        Some([0, 1].map(|rival| self.finish(&ladders[rival], seconds[rival])))
    }

    fn finish(&self, ladder: &Ladder, step_seconds: f64) -> Finish {
        let step_cost = step_seconds / self.seconds.adamw;
        Finish { steps: ladder.steps, fewer_steps: self.steps.gain(ladder), step_cost }
    }
}
