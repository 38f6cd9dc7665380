//! What a comparison found.

use std::fmt;

use serde::Serialize;

use super::run::Run;
use crate::table::{percent, rounded, write_table};

/// The answer of [`Compare::run`](crate::Compare::run). It prints as a sentence and a table.
#[derive(Debug, Clone, PartialEq, Serialize)]
#[non_exhaustive]
pub struct Comparison {
    /// The loss to reach: tuned AdamW's median after all steps. It is `None` if the budget ran out before that.
    pub target: Option<f64>,
    /// AdamW, NysKron and then the rivals.
    pub standings: Vec<Standing>,
    /// Whether the search ended by itself. If not, the budget ended it, and a number of steps may be too high.
    pub is_complete: bool,
    /// The steps of all new runs, in full runs.
    pub cost: f64,
    /// Every run that the answer rests on.
    pub runs: Vec<Run>,
    /// How many of those came from the store.
    pub stored_runs: usize,
    /// Why the last runs could not be stored, if they could not.
    pub store_failure: Option<String>,
}

/// How one optimizer reaches AdamW's loss.
#[derive(Debug, Clone, PartialEq, Serialize)]
#[non_exhaustive]
pub struct Standing {
    /// Its name.
    pub optimizer: String,
    /// The peak rate to use: the best of those tried, if any run gave a loss.
    pub rate: Option<f64>,
    /// The length of the shortest schedule that reaches the loss, or `None` if none did.
    pub steps: Option<usize>,
    /// The time of such a run.
    pub seconds: Option<f64>,
    /// The share of AdamW's time that this saves. It is negative if AdamW is faster.
    pub time_saved: Option<f64>,
    /// Whether the difference from AdamW is larger than the difference between seeds.
    pub exceeds_seeds: bool,
    /// Its runs of each length, in the order that they were made.
    pub rungs: Vec<Rung>,
}

/// Runs of one length and rate, over three seeds. A run that diverged or failed has an infinite loss.
#[derive(Debug, Clone, Copy, PartialEq, Serialize)]
#[non_exhaustive]
pub struct Rung {
    /// The length of each run.
    pub steps: usize,
    /// Its peak rate.
    pub rate: f64,
    /// The lowest loss.
    pub lowest: f64,
    /// The median loss.
    pub median: f64,
    /// The highest loss.
    pub highest: f64,
    /// The median time.
    pub seconds: f64,
}

/// The answer of [`Compare::find_rate`](crate::Compare::find_rate).
#[derive(Debug, Clone, Copy, PartialEq, Serialize)]
#[non_exhaustive]
pub struct FoundRate {
    /// The best peak rate of those tried.
    pub rate: f64,
    /// Its validation loss, on the first seed.
    pub loss: f64,
    /// Whether half that rate and twice that rate were both tried.
    pub is_complete: bool,
}

impl Rung {
    pub(super) fn of(runs: &[Run]) -> Self {
        let sorted = |of: fn(&Run) -> f64| {
            let mut values: Vec<f64> = runs.iter().map(of).collect();
            values.sort_by(f64::total_cmp);
            values
        };
        let (losses, middle) = (sorted(Run::score), runs.len() / 2);
        Self {
            steps: runs[0].steps,
            rate: runs[0].rate,
            lowest: losses[0],
            median: losses[middle],
            highest: losses[runs.len() - 1],
            seconds: sorted(|run| run.seconds)[middle],
        }
    }
}

impl Standing {
    /// An optimizer that the budget left no whole rung for.
    pub(super) fn unmeasured(name: &str, rate: Option<f64>) -> Self {
        let (steps, seconds, time_saved) = (None, None, None);
        Self {
            optimizer: name.into(),
            rate,
            steps,
            seconds,
            time_saved,
            exceeds_seeds: false,
            rungs: Vec::new(),
        }
    }

    fn row(&self, is_adamw: bool) -> [String; 6] {
        let or_dash = |cell: Option<String>| cell.unwrap_or_else(|| "-".into());
        let longest = self.rungs.iter().map(|rung| rung.steps).max();
        let is_compared = !is_adamw && longest.is_some();
        [
            self.optimizer.clone(),
            or_dash(self.rate.map(|rate| rate.to_string())),
            or_dash(self.steps.map(|steps| steps.to_string()).or(longest.map(|most| format!("over {most}")))),
            or_dash(self.seconds.map(|seconds| rounded(seconds, 3))),
            or_dash(self.time_saved.filter(|_| is_compared).map(percent)),
            or_dash(is_compared.then(|| if self.exceeds_seeds { "yes" } else { "no" }.into())),
        ]
    }

    /// Such as "in 240 steps at a peak rate of 0.02".
    fn reaches(&self) -> String {
        let (steps, rate) = (self.steps.unwrap_or_default(), self.rate.unwrap_or_default());
        format!("in {steps} steps at a peak rate of {rate}")
    }
}

impl Comparison {
    /// The optimizer that reaches the loss soonest. It is `None` if the budget ran out before that was known.
    pub fn winner(&self) -> Option<&Standing> {
        let (adamw, others) = self.standings.split_first()?;
        let fastest = fastest(others).filter(|other| other.time_saved > Some(0.0));
        // An optimizer has lost if its time is settled, or if it fell short with as many steps or seconds as AdamW.
        let is_beaten = |other: &Standing| {
            let is_as_long =
                |rung: &Rung| Some(rung.steps) >= adamw.steps || Some(rung.seconds) >= adamw.seconds;
            let mut short_of_it = other.rungs.iter().filter(|rung| Some(rung.median) > self.target);
            self.is_complete || short_of_it.any(|rung| other.steps.is_some() || is_as_long(rung))
        };
        fastest.or(Some(adamw).filter(|adamw| adamw.steps.is_some() && others.iter().all(is_beaten)))
    }

    /// The answer in words.
    pub fn verdict(&self) -> String {
        let (Some(winner), Some(target), [adamw, others @ ..]) =
            (self.winner(), self.target, &self.standings[..])
        else {
            return "There is no answer yet: the budget ran out first.".into();
        };
        let target = rounded(target, 4);
        let seeds = |exceeds| match exceeds {
            true => "That is more than the difference between seeds.",
            false => "That is within the difference between seeds.",
        };
        if winner.optimizer != adamw.optimizer {
            let (name, saved) = (&winner.optimizer, percent(winner.time_saved.unwrap_or_default()));
            let (reaches, seeds) = (winner.reaches(), seeds(winner.exceeds_seeds));
            return format!(
                "{name} wins: it reaches AdamW's loss of {target} {reaches}, and saves {saved} of the time. {seeds}"
            );
        }
        let (rest, exceeds) = match fastest(others) {
            Some(next) => {
                let longer = percent(-next.time_saved.unwrap_or_default());
                (format!("{} takes {longer} longer", next.optimizer), next.exceeds_seeds)
            }
            None => ("no other optimizer reached it".into(), others.iter().all(|other| other.exceeds_seeds)),
        };
        format!(
            "AdamW wins: it reaches a loss of {target} {}, and {rest}. {}",
            adamw.reaches(),
            seeds(exceeds)
        )
    }
}

fn fastest(standings: &[Standing]) -> Option<&Standing> {
    let timed = standings.iter().filter_map(|standing| Some((standing.seconds?, standing)));
    timed.min_by(|a, b| a.0.total_cmp(&b.0)).map(|(_, standing)| standing)
}

impl fmt::Display for Comparison {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        writeln!(f, "{}\n", self.verdict())?;
        let rows = self.standings.iter().enumerate().map(|(index, standing)| standing.row(index == 0));
        write_table(f, ["optimizer", "rate", "steps", "seconds", "time saved", "beyond seeds"], rows)?;

        write!(f, "\n{} runs, at the cost of {:.1} full ones.", self.runs.len(), self.cost)?;
        if self.stored_runs > 0 {
            write!(f, " {} of them came from the store.", self.stored_runs)?;
        }
        let failures: Vec<&Run> = self.runs.iter().filter(|run| run.failure.is_some()).collect();
        let diverged = self.runs.iter().filter(|run| run.loss.is_none()).count() - failures.len();
        if diverged > 0 {
            write!(f, " {diverged} diverged.")?;
        }
        if let Some(first) = failures.first() {
            write!(f, "\n{} failed. The first was {first}", failures.len())?;
        }
        if !self.is_complete {
            write!(f, "\nThe budget ended the search, so a shorter run may reach the loss too.")?;
        }
        self.store_failure.iter().try_for_each(|failure| write!(f, "\nNot stored: {failure}"))
    }
}
