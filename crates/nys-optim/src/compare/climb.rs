//! The procedure that every optimizer goes through: a tuned learning rate and three seeds, at each length of run.

use super::answer::{Rung, Shortfall};
use super::rates::{FLAT_SHARE, Known, Needed};
use super::run::Run;
use super::search::{LOWEST_RUNG, SEEDS, steps_at};

/// The rungs of runs with a schedule: an eighth, a quarter, a half and all of a full run. The scan is on the first.
const RUNGS: [i32; 4] = [6, 4, 2, 0];
/// A learning rate at which only some seeds diverge is halved, at most this often.
const MOST_HALVINGS: usize = 3;
/// A model has learnt something if its loss fell by more than this many of the seeds' standard deviations.
const LEAST_LEARNING: f64 = 2.0;

/// What the user asked for.
#[derive(Debug, Clone, Copy)]
pub(super) struct Plan {
    pub rate: f64,
    pub steps: usize,
    pub has_curves: bool,
}

/// How far one optimizer has come.
#[derive(Debug, Default)]
pub(super) struct Climb {
    /// From the shortest on.
    pub rungs: Vec<Rung>,
    /// The best learning rate so far.
    pub best_rate: Option<f64>,
    pub untrained_loss: f64,
    /// Whether two lengths gave the very same runs.
    pub rounds_steps: bool,
    pub needs: Option<Needed>,
    pub shortfall: Option<Shortfall>,
}

/// What the `runs` so far show of each optimizer, and the loss to reach. That is the lowest of the first optimizer.
pub(super) fn climb_all(runs: &[Run], names: &[&str], plan: Plan) -> (Vec<Climb>, Option<f64>) {
    let known = |index: usize| Known { runs, optimizer: names[index] };
    let mut climbs: Vec<Climb> = (0..names.len()).map(|index| Climb::new(known(index), plan)).collect();
    let target = climbs[0].lowest().filter(|_| climbs[0].needs.is_none()).map(|rung| rung.median);
    let has_no_target = climbs[0].shortfall == Some(Shortfall::Failed);
    for (index, climb) in climbs.iter_mut().enumerate() {
        if let Some(target) = target.filter(|_| climb.shortfall.is_none() && !plan.has_curves) {
            climb.needs = climb.refine(known(index), plan, target).err();
            climb.shortfall = climb.needs.map(|_| Shortfall::Budget);
        }
        climb.needs.take_if(|_| has_no_target);
        if !plan.has_curves {
            climb.join_equal_rungs();
        }
    }
    (climbs, target)
}

/// Tunes the learning rate for full runs alone, and returns why that failed, if it did.
pub(super) fn rate_for_full_runs(known: Known, plan: Plan) -> Result<Option<Shortfall>, Needed> {
    let scan = known.scan(plan.rate, steps_at(plan.steps, RUNGS[0]))?;
    if scan.shortfall.is_some() {
        return Ok(scan.shortfall);
    }
    Ok(known.tune(scan.best_rate, plan.steps)?.map_or(Some(Shortfall::RateAtLimit), |_| None))
}

impl Climb {
    fn new(known: Known, plan: Plan) -> Self {
        let mut climb = Self { best_rate: known.best().map(|run| run.rate), ..Self::default() };
        match climb.ascend(known, plan) {
            Ok(shortfall) => climb.shortfall = shortfall,
            Err(needed) => (climb.needs, climb.shortfall) = (Some(needed), Some(Shortfall::Budget)),
        }
        climb
    }

    /// The first rung with the lowest median, if that is finite.
    pub fn lowest(&self) -> Option<Rung> {
        let finite = self.rungs.iter().copied().filter(|rung| rung.median.is_finite());
        finite.min_by(|a, b| a.median.total_cmp(&b.median))
    }

    /// Measures each length. Returns why no verdict can rest on them, if none can.
    fn ascend(&mut self, known: Known, plan: Plan) -> Result<Option<Shortfall>, Needed> {
        let mut lengths = RUNGS.map(|rung| steps_at(plan.steps, rung)).to_vec();
        lengths.dedup();
        let scan_steps = lengths[0];
        let scan = known.scan(plan.rate, scan_steps)?;
        if scan.shortfall.is_some() {
            return Ok(scan.shortfall);
        }
        self.untrained_loss = scan.untrained_loss;

        let mut rate = scan.best_rate;
        for steps in if plan.has_curves { vec![plan.steps] } else { lengths } {
            let Some(tuned) = known.tune(rate, steps)? else {
                let has_loss = known.all().any(|run| run.steps == steps && run.loss.is_some());
                return Ok(Some(if has_loss { Shortfall::RateAtLimit } else { Shortfall::Failed }));
            };
            let runs = all_seeds(known, tuned, steps)?;
            rate = runs[0].rate;
            self.rungs.extend(if plan.has_curves { Rung::along(&runs) } else { vec![Rung::of(&runs)] });
        }

        let Some(lowest) = self.lowest() else { return Ok(Some(Shortfall::Failed)) };
        let least_fall = (LEAST_LEARNING * lowest.deviation()).max(FLAT_SHARE * lowest.median.abs());
        let is_flat =
            |untrained_loss: f64| least_fall.is_finite() && untrained_loss - lowest.median <= least_fall;
        if is_flat(self.untrained_loss) {
            // From too high a start, even the scan's lowest learning rate may have trained the model.
            self.untrained_loss = known.untrained_loss(plan.rate, scan_steps)?;
        }
        Ok(is_flat(self.untrained_loss).then_some(Shortfall::FlatLoss))
    }

    /// Adds a rung halfway between the two that lie on either side of `target`, at the better of their learning rates.
    /// If the first rung reaches it, the new one is half as long.
    fn refine(&mut self, known: Known, plan: Plan, target: f64) -> Result<(), Needed> {
        let Some(place) = self.rungs.iter().position(|rung| rung.median <= target) else { return Ok(()) };
        let (longer, shorter) = (self.rungs[place], self.rungs[place.saturating_sub(1)]);
        let steps = match place {
            0 => steps_at(plan.steps, LOWEST_RUNG),
            _ => (shorter.steps as f64 * longer.steps as f64).sqrt().round() as usize,
        };
        if steps != shorter.steps && steps != longer.steps {
            let is_shorters = known.loss(shorter.rate, steps)? < known.loss(longer.rate, steps)?;
            let rate = if is_shorters { shorter.rate } else { longer.rate };
            self.rungs.insert(place, Rung::of(&all_seeds(known, rate, steps)?));
        }
        Ok(())
    }

    /// A function that rounds its steps up, as to whole epochs, makes one run of several lengths. Only the longest of
    /// those is true.
    fn join_equal_rungs(&mut self) {
        let losses = |rung: &Rung| [rung.rate, rung.lowest, rung.median, rung.highest];
        let count = self.rungs.len();
        self.rungs.dedup_by(|longer, shorter| {
            let is_equal = losses(longer) == losses(shorter) && longer.median.is_finite();
            if is_equal {
                *shorter = Rung { seconds: shorter.seconds.min(longer.seconds), ..*longer };
            }
            is_equal
        });
        self.rounds_steps = self.rungs.len() < count;
    }
}

/// The runs of all seeds at `rate`, or at a lower one if only some of them diverge.
fn all_seeds(known: Known<'_>, mut rate: f64, steps: usize) -> Result<Vec<&Run>, Needed> {
    let mut halvings = 0;
    loop {
        let runs = (0..SEEDS).map(|seed| known.run(rate, steps, seed)).collect::<Result<Vec<_>, _>>()?;
        if runs.iter().all(|run| run.loss.is_some()) || halvings == MOST_HALVINGS {
            return Ok(runs);
        }
        (rate, halvings) = (rate / 2.0, halvings + 1);
    }
}
