//! Deciding whether one optimizer is faster than another, beyond doubt.
//!
//! One beats another if there is a time at which it has reached the target, the other has not, and their losses are
//! clearly apart. The other gets the benefit of the doubt twice: more time, for the clock's noise, and a lower loss,
//! for the seeds'.

use super::answer::{Rung, Shortfall, Standing};
use super::climb::Climb;

/// A doubt is this many standard deviations of a single run. Student's t at 5% and eight degrees of freedom gives 2.2
/// for the difference of two medians of three. The rest allows for choosing the learning rate and the target by the same
/// runs. The test suite holds false winners to 5% with it.
const DEVIATIONS: f64 = 2.6;
/// However steady the clock, this share of the time and these seconds are no lead.
const LEAST_TIME_SHARE: f64 = 0.05;
const LEAST_SECONDS: f64 = 1e-4;
/// However alike the seeds, nor is this share of the loss, or of its fall in training if that is less.
const LEAST_LOSS_SHARE: f64 = 0.0025;

/// Where an optimizer first reaches the target.
#[derive(Debug, Clone, Copy)]
struct Crossing {
    /// The first rung that does.
    place: usize,
    steps: f64,
    seconds: f64,
}

/// Each optimizer's standing, and the names of those that none beats. There are no such leaders while a search falls
/// short, or if only one optimizer gave a loss.
pub(super) fn judge(climbs: &[Climb], names: &[&str], target: Option<f64>) -> (Vec<Standing>, Vec<String>) {
    let working: Vec<usize> =
        (0..climbs.len()).filter(|&index| climbs[index].shortfall != Some(Shortfall::Failed)).collect();
    let is_settled = working.len() > 1 && working.iter().all(|&index| climbs[index].shortfall.is_none());
    let wins = |first: usize, second: usize| {
        let are_measured =
            is_settled && first != second && working.contains(&first) && working.contains(&second);
        are_measured && target.is_some_and(|target| beats(&climbs[first], &climbs[second], target))
    };
    let crossing_of = |climb: &Climb| crossing(climb, target?);

    let standing = |(index, climb): (usize, &Climb)| {
        let (own, adamw) = (crossing_of(climb), crossing_of(&climbs[0]));
        let rung = own.map(|own| climb.rungs[own.place]).or(climb.lowest().filter(|_| climb.needs.is_none()));
        Standing {
            optimizer: names[index].into(),
            rate: rung.map(|rung| rung.rate).or(climb.best_rate),
            steps: own.map(|own| own.steps.ceil() as usize),
            seconds: own.map(|own| own.seconds),
            time_saved: own
                .zip(adamw)
                .map(|(own, adamw)| 1.0 - own.seconds / adamw.seconds.max(f64::MIN_POSITIVE)),
            exceeds_seeds: wins(index, 0) || wins(0, index),
            lowest: climb.lowest(),
            shortfall: climb.shortfall,
            rungs: climb.rungs.clone(),
        }
    };
    let is_unbeaten = |&&index: &&usize| is_settled && !working.iter().any(|&other| wins(other, index));
    let leaders = working.iter().filter(is_unbeaten).map(|&index| names[index].into()).collect();
    (climbs.iter().enumerate().map(standing).collect(), leaders)
}

/// Between two rungs, the loss is taken to fall in a straight line against the logarithm of the steps.
fn crossing(climb: &Climb, target: f64) -> Option<Crossing> {
    let place = climb.rungs.iter().position(|rung| rung.median <= target)?;
    let (shorter, longer) = (climb.rungs[place.saturating_sub(1)], climb.rungs[place]);
    let has_slope = place > 0 && shorter.median.is_finite() && !climb.rounds_steps;
    let share_left =
        if has_slope { (target - longer.median) / (shorter.median - longer.median) } else { 0.0 };
    let between = |first: f64, last: f64| last * (first / last.max(f64::MIN_POSITIVE)).powf(share_left);
    let steps = between(shorter.steps as f64, longer.steps as f64);
    Some(Crossing { place, steps, seconds: between(shorter.seconds, longer.seconds) })
}

fn beats(first: &Climb, second: &Climb, target: f64) -> bool {
    let Some(Crossing { place, seconds, .. }) = crossing(first, target) else { return false };
    let is_ahead = |own_rungs: &[Rung], seconds: f64, own_loss: f64| {
        let others_place =
            second.rungs.iter().position(|rung| rung.seconds > seconds).unwrap_or(second.rungs.len() - 1);
        let near = own_rungs.iter().chain(around(&second.rungs, others_place));
        let doubt = |deviation: fn(&Rung) -> f64| {
            let finite = near.clone().filter(|rung| rung.median.is_finite());
            let variances: Vec<f64> = finite.map(|rung| deviation(rung).powi(2)).collect();
            DEVIATIONS * (variances.iter().sum::<f64>() / variances.len() as f64).sqrt()
        };

        let clock_doubt = doubt(|rung| rung.clock_spread).max(LEAST_TIME_SHARE);
        let others_loss = lowest_loss_within(&second.rungs, seconds * clock_doubt.exp() + LEAST_SECONDS);
        let fall = first.untrained_loss.min(second.untrained_loss) - target;
        let loss_doubt = doubt(Rung::deviation).max(LEAST_LOSS_SHARE * target.abs().min(fall.abs()));
        others_loss > target.max(own_loss + loss_doubt)
    };

    // Seeds differ most where the loss still falls fast, so a lead may be clear only after the crossing.
    let mut later = (place + 1..first.rungs.len()).filter(|&place| first.rungs[place].median <= target);
    is_ahead(around(&first.rungs, place), seconds, target)
        || later.any(|place| {
            let Rung { seconds, median, .. } = first.rungs[place];
            is_ahead(around(&first.rungs, place), seconds, median)
        })
}

/// The rung at `place`, and the one before it.
fn around(rungs: &[Rung], place: usize) -> &[Rung] {
    &rungs[place.saturating_sub(1)..=place]
}

/// The lowest loss that these `rungs` reach within `seconds`. Before the first, that is the first's.
fn lowest_loss_within(rungs: &[Rung], seconds: f64) -> f64 {
    let within = |pair: &[Rung]| match *pair {
        [_, longer] if longer.seconds <= seconds => longer.median,
        [shorter, longer] if shorter.seconds < seconds && !shorter.median.is_finite() => longer.median,
        [shorter, longer] if shorter.seconds < seconds => {
            let share = (seconds / shorter.seconds).ln() / (longer.seconds / shorter.seconds).ln();
            shorter.median + (longer.median - shorter.median) * share
        }
        _ => f64::INFINITY,
    };
    rungs.windows(2).map(within).fold(rungs[0].median, f64::min)
}
