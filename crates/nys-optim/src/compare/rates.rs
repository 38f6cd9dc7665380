//! The search for one optimizer's learning rate, on the first seed.

use super::answer::Shortfall;
use super::run::Run;
use super::search::tune_rate;

/// The scan tries learning rates that lie this factor apart.
const SCAN_FACTOR: f64 = 4.0;
/// It always goes this many factors down: a network that too high a learning rate has killed shows no slope to follow.
const LEAST_SCAN_DEPTH: i32 = 3;
/// It goes no further than this many in either direction, which is 65,536 times.
const SCAN_REACH: i32 = 8;
/// Losses that differ by less than this share are alike.
pub const FLAT_SHARE: f64 = 0.005;

/// A run that the search cannot go on without.
#[derive(Debug, Clone, Copy, PartialEq)]
pub(super) struct Needed {
    pub rate: f64,
    pub steps: usize,
    pub seed: u64,
}

/// One optimizer's runs so far, among all `runs`.
#[derive(Clone, Copy)]
pub(super) struct Known<'a> {
    pub runs: &'a [Run],
    pub optimizer: &'a str,
}

/// What a scan finds.
pub(super) struct Scan {
    pub best_rate: f64,
    /// The loss at the lowest learning rate. It stands for that of the untrained model.
    pub untrained_loss: f64,
    pub shortfall: Option<Shortfall>,
}

impl<'a> Known<'a> {
    pub fn all(self) -> impl Iterator<Item = &'a Run> + Clone {
        self.runs.iter().filter(move |run| run.optimizer == self.optimizer)
    }

    pub fn run(self, rate: f64, steps: usize, seed: u64) -> Result<&'a Run, Needed> {
        let found = self.all().find(|run| (run.rate, run.steps, run.seed) == (rate, steps, seed));
        found.ok_or(Needed { rate, steps, seed })
    }

    pub fn loss(self, rate: f64, steps: usize) -> Result<f64, Needed> {
        self.run(rate, steps, 0).map(Run::score)
    }

    /// The first seed's run with the lowest loss, among the longest that have one.
    pub fn best(self) -> Option<&'a Run> {
        let finished = self.all().filter(|run| run.seed == 0 && run.loss.is_some());
        finished.min_by(|a, b| b.steps.cmp(&a.steps).then(a.score().total_cmp(&b.score())))
    }

    /// Tries learning rates far around `start`, on runs of `steps`, until the best has clearly worse ones below it, and
    /// a worse one above.
    pub fn scan(self, start: f64, steps: usize) -> Result<Scan, Needed> {
        let rate = |power: i32| start * SCAN_FACTOR.powi(power);
        let (mut lowest, mut highest) = (0, 0);
        loop {
            let loss = |power: i32| Ok((power, self.loss(rate(power), steps)?));
            let tried = (lowest..=highest).map(loss).collect::<Result<Vec<_>, _>>()?;
            let (best, best_loss) =
                tried.iter().copied().fold(tried[0], |a, b| if b.1 < a.1 { b } else { a });
            let (untrained_loss, top_loss) = (tried[0].1, tried[tried.len() - 1].1);
            let has_slope = untrained_loss > best_loss + FLAT_SHARE * best_loss.abs();
            let can_rise = highest < SCAN_REACH && top_loss.is_finite();

            if lowest > -LEAST_SCAN_DEPTH {
                lowest -= 1;
            } else if best == highest && can_rise {
                highest += 1;
            } else if !has_slope && lowest > -SCAN_REACH {
                lowest -= 1;
            } else if !has_slope && can_rise {
                highest += 1;
            } else {
                let shortfall = match best {
                    _ if !best_loss.is_finite() => Some(Shortfall::Failed),
                    SCAN_REACH if has_slope => Some(Shortfall::RateAtLimit),
                    _ => None,
                };
                return Ok(Scan { best_rate: rate(best), untrained_loss, shortfall });
            }
        }
    }

    /// The loss at the lowest learning rate that a scan from `start` can reach.
    pub fn untrained_loss(self, start: f64, steps: usize) -> Result<f64, Needed> {
        self.loss(start * SCAN_FACTOR.powi(-SCAN_REACH), steps)
    }

    /// Halves or doubles `start` until neither helps, on runs of `steps`. It is `None` if the search gives up first.
    pub fn tune(self, start: f64, steps: usize) -> Result<Option<f64>, Needed> {
        let rate = tune_rate(start, |rate| self.loss(rate, steps))?;
        Ok([rate / 2.0, rate * 2.0].iter().all(|&other| self.loss(other, steps).is_ok()).then_some(rate))
    }
}
