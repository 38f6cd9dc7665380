//! What a comparison found.

use serde::Serialize;

use super::run::Run;

/// The answer of [`Compare::run`](crate::Compare::run). It prints as a sentence and a table.
#[derive(Debug, Clone, PartialEq, Serialize)]
#[non_exhaustive]
pub struct Comparison {
    /// The loss to reach: the lowest median that tuned AdamW has within a full run. It is `None` if the budget ran out before that.
    pub target: Option<f64>,
    /// AdamW, NysKron and then the rivals.
    pub standings: Vec<Standing>,
    /// The names of the optimizers that no other beats: one for a win, and several for a tie. There are none while the
    /// answer is not known.
    pub leaders: Vec<String>,
    /// Whether every search ended by itself. If not, a [`Standing::shortfall`] says why, and there is no winner.
    pub is_complete: bool,
    /// Whether runs of different lengths had equal losses, as when the function rounds its steps up to whole epochs.
    pub rounds_steps: bool,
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
    /// The peak learning rate to use: the best of those tried, if any run gave a loss.
    pub rate: Option<f64>,
    /// The length of the shortest run that reaches the loss, or `None` if none did.
    pub steps: Option<usize>,
    /// The time of such a run.
    pub seconds: Option<f64>,
    /// The share of AdamW's time that this saves. It is negative if AdamW is faster.
    pub time_saved: Option<f64>,
    /// Whether the difference from AdamW is more than seeds and the clock could undo.
    pub exceeds_seeds: bool,
    /// The rung with its lowest median loss.
    pub lowest: Option<Rung>,
    /// Why its search gives no verdict, if it does not.
    pub shortfall: Option<Shortfall>,
    /// Its runs of each length, from the shortest on. For curves, there is a rung for each point.
    pub rungs: Vec<Rung>,
}

/// Why an optimizer's search gives no verdict.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum Shortfall {
    /// The budget ran out first.
    Budget,
    /// Its best learning rate is the last that the search tries.
    RateAtLimit,
    /// Its loss hardly fell, at any learning rate.
    FlatLoss,
    /// Its runs diverged or failed, at any learning rate. The other optimizers are compared without it.
    Failed,
}

/// Runs of one length and learning rate, over three seeds. A run that diverged or failed has an infinite loss.
#[derive(Debug, Clone, Copy, PartialEq, Serialize)]
#[non_exhaustive]
pub struct Rung {
    /// The length of each run.
    pub steps: usize,
    /// Its peak learning rate.
    pub rate: f64,
    /// The lowest loss.
    pub lowest: f64,
    /// The median loss.
    pub median: f64,
    /// The highest loss.
    pub highest: f64,
    /// The median time.
    pub seconds: f64,
    /// The standard deviation of the times' logarithms, which is about their relative one.
    pub clock_spread: f64,
}

/// The answer of [`Compare::find_rate`](crate::Compare::find_rate).
#[derive(Debug, Clone, Copy, PartialEq, Serialize)]
#[non_exhaustive]
pub struct FoundRate {
    /// The best peak learning rate of those tried.
    pub rate: f64,
    /// Its validation loss, on the first seed.
    pub loss: f64,
    /// Whether full runs at half and at twice that learning rate were both no better.
    pub is_complete: bool,
}

impl Comparison {
    /// The optimizer that beats all others, by more than seeds and the clock could undo. It is `None` for a tie, and while
    /// the answer is not known. [`leaders`](Self::leaders) tells the two apart.
    pub fn winner(&self) -> Option<&Standing> {
        self.standings.iter().find(|standing| self.leaders == [standing.optimizer.as_str()])
    }
}

impl Rung {
    /// That of whole `runs`, one for each seed.
    pub(super) fn of(runs: &[&Run]) -> Self {
        let (losses, times) = runs.iter().map(|run| (run.score(), run.seconds)).unzip();
        Self::new(runs[0].steps, runs[0].rate, losses, times)
    }

    /// One for each point of the `runs`' curves. A run counts with its lowest loss so far, also after it has stopped.
    pub(super) fn along(runs: &[&Run]) -> Vec<Self> {
        let curve = |run: &&Run| run.curve.clone().filter(|_| run.loss.is_some()).unwrap_or_default();
        let curves: Vec<_> = runs.iter().map(curve).collect();
        let mut all_steps: Vec<usize> = curves.iter().flatten().map(|point| point.steps).collect();
        all_steps.sort_unstable();
        all_steps.dedup();

        let (mut losses, mut places) = (vec![f64::INFINITY; runs.len()], vec![0; runs.len()]);
        let mut rung = |steps: usize| {
            let mut times = Vec::new();
            for ((curve, loss), place) in curves.iter().zip(&mut losses).zip(&mut places) {
                while let Some(point) = curve.get(*place).filter(|point| point.steps == steps) {
                    (*loss, *place) = (loss.min(point.loss), *place + 1);
                    times.push(point.seconds);
                }
            }
            Self::new(steps, runs[0].rate, losses.clone(), times)
        };
        // A loss before the first step counts for the later rungs, but is none itself.
        all_steps.into_iter().map(&mut rung).filter(|rung| rung.steps > 0).collect()
    }

    fn new(steps: usize, rate: f64, mut losses: Vec<f64>, mut times: Vec<f64>) -> Self {
        losses.sort_by(f64::total_cmp);
        times.sort_by(f64::total_cmp);
        let logarithms: Vec<f64> = times.iter().map(|time| time.max(f64::MIN_POSITIVE).ln()).collect();
        Self {
            steps,
            rate,
            lowest: losses[0],
            median: losses[losses.len() / 2],
            highest: losses[losses.len() - 1],
            seconds: times[times.len() / 2],
            clock_spread: standard_deviation(&logarithms),
        }
    }

    /// The standard deviation of the seeds' losses. It is infinite if one diverged.
    pub(super) fn deviation(&self) -> f64 {
        let losses = [self.lowest, self.median, self.highest];
        if self.highest.is_finite() { standard_deviation(&losses) } else { f64::INFINITY }
    }
}

fn standard_deviation(values: &[f64]) -> f64 {
    let mean = values.iter().sum::<f64>() / values.len() as f64;
    let squares: f64 = values.iter().map(|value| (value - mean).powi(2)).sum();
    (squares / (values.len() - 1).max(1) as f64).sqrt()
}
