//! Each optimizer's way to AdamW's loss, and the order in which they spend the budget.

use super::answer::{Rung, Standing};
use super::runner::{Contender, Runner, Spent};
use super::search::{FIRST_RUNG, LOWEST_RUNG, Ladder, steps_at};

/// One optimizer's runs of several lengths.
pub(super) struct Climb {
    ladder: Ladder,
    rungs: Vec<Rung>,
}

/// Tunes each of `contenders`, of which the first is AdamW, and lets them climb in turns until all have finished
/// or spent the budget. It returns the climbs of those that got as far as one rung.
pub(super) fn climb_all(
    runner: &mut Runner,
    contenders: &[Contender],
    rate: f64,
    steps: usize,
) -> Vec<Climb> {
    let mut climbs: Vec<Climb> = Vec::new();
    for contender in contenders {
        let Ok(climb) = Climb::start(runner, contender, climbs.first(), rate, steps) else { break };
        climbs.push(climb);
        if !climbs[0].rungs[0].median.is_finite() {
            return climbs;
        }
    }
    loop {
        // AdamW's shorter runs matter only once another optimizer has reached its loss.
        let first = usize::from(!is_contested(&climbs));
        let turns = climbs.iter_mut().zip(contenders).skip(first).rev();
        let moved = turns.map(|(climb, contender)| climb.advance(runner, contender, steps));
        if moved.filter(|&moved| moved).count() == 0 {
            return climbs;
        }
    }
}

fn is_contested(climbs: &[Climb]) -> bool {
    climbs.iter().skip(1).any(|climb| climb.cost(|rung| rung.seconds).is_some())
}

/// Whether more runs would not change the answer.
pub(super) fn are_finished(climbs: &[Climb]) -> bool {
    let first = usize::from(!is_contested(climbs));
    climbs.iter().skip(first).all(|climb| climb.ladder.next_rung().is_none())
}

impl Climb {
    /// Tunes the rate, and measures the first rung. AdamW starts from `rate`, and the others from `adamw`'s best.
    fn start(
        runner: &mut Runner,
        contender: &Contender,
        adamw: Option<&Climb>,
        rate: f64,
        whole: usize,
    ) -> Result<Self, Spent> {
        let first = if adamw.is_some() { FIRST_RUNG } else { 0 };
        let steps = steps_at(whole, first);
        let rate = runner.tune(contender, adamw.map_or(rate, |adamw| adamw.first_rung().rate), steps)?;
        let rung = runner.measure(contender, rate, steps)?;
        let mut ladder = Ladder::new(adamw.map_or(rung, Climb::first_rung).median, first, 0..=LOWEST_RUNG);
        ladder.push(rung.median);
        Ok(Self { ladder, rungs: vec![rung] })
    }

    /// Measures the next rung, if there is one and the budget allows it. Returns whether it did.
    fn advance(&mut self, runner: &mut Runner, contender: &Contender, whole: usize) -> bool {
        let Some(next) = self.ladder.next_rung() else { return false };
        let steps = steps_at(whole, next);
        let Ok(rate) = runner.next_rate(contender, self.last_rung(), steps) else { return false };
        let Ok(rung) = runner.measure(contender, rate, steps) else { return false };
        self.ladder.push(rung.median);
        self.rungs.push(rung);
        true
    }

    pub fn first_rung(&self) -> Rung {
        self.rungs[0]
    }

    fn last_rung(&self) -> Rung {
        self.rungs[self.rungs.len() - 1]
    }

    fn cost(&self, of: impl Fn(&Rung) -> f64) -> Option<f64> {
        self.ladder.cost(&self.rungs.iter().map(of).collect::<Vec<f64>>())
    }

    pub fn standing(&self, name: &str, adamw: &Climb) -> Standing {
        let (seconds, adamw_seconds) = (self.cost(|rung| rung.seconds), adamw.cost(|rung| rung.seconds));
        let steps = self.cost(|rung| rung.steps as f64);
        let saved = seconds.zip(adamw_seconds).map(|(own, adamw)| 1.0 - own / adamw.max(f64::MIN_POSITIVE));
        Standing {
            optimizer: name.into(),
            rate: Some(self.last_rung().rate)
                .filter(|_| self.rungs.iter().any(|rung| rung.lowest.is_finite())),
            steps: steps.map(|steps| steps.ceil() as usize),
            seconds,
            time_saved: saved,
            exceeds_seeds: self.exceeds_seeds(adamw.first_rung(), saved),
            rungs: self.rungs.clone(),
        }
    }

    /// Whether the share of time `saved`, or lost, is more than other seeds could undo.
    fn exceeds_seeds(&self, target: Rung, saved: Option<f64>) -> bool {
        let last = self.last_rung();
        let Some(saved) = saved.filter(|&saved| saved != 0.0) else {
            let is_always_above = self.rungs.iter().all(|rung| rung.lowest > target.highest);
            return saved.is_none() && last.steps == target.steps && is_always_above;
        };
        let before = self.rungs[self.rungs.len().saturating_sub(2)];
        if !self.ladder.has_crossed() || !before.median.max(last.median).is_finite() {
            return self.rungs.iter().any(|rung| rung.highest < target.lowest);
        }
        // Seeds move a loss by about half their range. The slope between the last two rungs makes a time of that.
        let doubt = [target, before, last]
            .map(|rung| (rung.highest - rung.lowest) / 2.0)
            .into_iter()
            .fold(0.0, f64::max);
        let rungs_apart = doubt / (before.median - last.median).abs();
        let time_ratio = (before.steps as f64 / last.steps as f64).ln().abs() * rungs_apart;
        (1.0 - saved).ln().abs() > time_ratio
    }
}
