//! What the race finds on one task.

use anyhow::Result;

use super::contender::Contender;
use super::search::{Ladder, Measured, Search};
use super::tasks::Task;
use super::training::Trial;

/// NysKron's ladder starts on this rung: half of AdamW's steps.
const FIRST_RUNG: i32 = 2;
/// Muon and SOAP are timed over this many steps, as a step of theirs can cost ten of AdamW's.
const RIVAL_TIMED_STEPS: usize = 160;

/// The part of the race that needs no clock.
pub struct Steps {
    /// Tuned AdamW's whole run. Its median is the target.
    pub target: Measured,
    /// AdamW may reach its own loss in fewer steps.
    pub adamw: Ladder,
    pub kron: Ladder,
    /// NysKron at AdamW's rate and steps.
    pub swapped: Measured,
}

/// Seconds for a whole training step.
#[derive(Debug, Clone, Copy)]
pub struct StepSeconds {
    pub adamw: f64,
    pub kron: f64,
    pub muon: f64,
    pub soap: f64,
}

/// All that the race finds on one task.
pub struct Standings {
    pub task: Task,
    pub steps: Steps,
    pub seconds: StepSeconds,
    /// NysKron, Muon and SOAP, each tuned for the time that half of AdamW's steps take NysKron.
    pub at_equal_time: [Measured; 3],
}

impl Steps {
    pub fn find(search: &Search) -> Result<Self> {
        let adamw = search.tune_adamw()?;
        let target = search.measure(adamw)?;
        let swapped = Trial { contender: Contender::NysKron, ..adamw };
        Ok(Self {
            adamw: search.ladder(adamw, 0, target.median)?,
            kron: search.ladder(swapped, FIRST_RUNG, target.median)?,
            swapped: search.measure(swapped)?,
            target,
        })
    }

    /// How many times fewer steps NysKron takes to the target, or 0 if it never gets there.
    pub fn gain(&self) -> f64 {
        self.adamw.steps.zip(self.kron.steps).map_or(0.0, |(adamw, kron)| adamw / kron)
    }
}

impl StepSeconds {
    pub fn find(search: &Search) -> Result<Self> {
        let half = search.steps_at(FIRST_RUNG);
        let timed = [
            (Contender::ADAMW[0], half),
            (Contender::NysKron, half),
            (Contender::Muon, half.min(RIVAL_TIMED_STEPS)),
            (Contender::Soap, half.min(RIVAL_TIMED_STEPS)),
        ];
        let trials = timed.map(|(contender, steps)| Trial { steps, ..search.first_trial(contender) });
        let seconds = search.step_seconds(&trials)?;
        Ok(Self { adamw: seconds[0], kron: seconds[1], muon: seconds[2], soap: seconds[3] })
    }

    pub fn of(&self, contender: Contender) -> f64 {
        match contender {
            Contender::AdamW { .. } => self.adamw,
            Contender::NysKron => self.kron,
            Contender::Muon => self.muon,
            Contender::Soap => self.soap,
        }
    }
}

impl Standings {
    pub fn find(search: &Search) -> Result<Self> {
        let seconds = StepSeconds::find(search)?;
        let steps = Steps::find(search)?;
        let kron = steps.kron.rungs[0];
        let rival = |contender| {
            let steps = (kron.trial.steps as f64 * seconds.kron / seconds.of(contender)).ceil() as usize;
            search.measure(search.tune_rate(Trial { contender, steps, ..kron.trial })?)
        };
        let at_equal_time = [kron, rival(Contender::Muon)?, rival(Contender::Soap)?];
        Ok(Self { task: search.task, steps, seconds, at_equal_time })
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
