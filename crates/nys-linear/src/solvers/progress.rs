//! Counting a fit's epochs, and deciding when it stops.

use std::ops::ControlFlow;

use nys_optim::{Report, Stop};

use crate::objective::mean_loss::ModelWeights;

/// Sees each epoch's report, and may end the run.
pub(crate) type Observer<'a> = &'a mut dyn FnMut(&Report) -> ControlFlow<()>;

/// Rounding changes an objective by up to this share. Sums of a million terms stay within it.
pub(super) const ROUNDING: f64 = 1e-13;

/// One fit, through all the solvers that it takes.
pub(super) struct Progress<'a> {
    pub l2: f64,
    pub tolerance: f64,
    /// The epoch after which the current solver must stop.
    pub last_epoch: usize,
    /// The last epoch's, with the whole fit's evaluations.
    pub report: Report,
    pub observe: Observer<'a>,
    /// The lowest objective that the current solver has noted, and its weights.
    lowest: Option<(f64, ModelWeights)>,
}

impl<'a> Progress<'a> {
    pub fn new(l2: f64, tolerance: f64, observe: Observer<'a>) -> Self {
        Self { l2, tolerance, last_epoch: 0, report: Report::default(), observe, lowest: None }
    }

    /// Keeps these weights if their `objective` is the lowest so far. A solver whose objective can rise calls this.
    pub fn note(&mut self, objective: f64, model: ModelWeights) {
        if objective < self.lowest.as_ref().map_or(f64::INFINITY, |(lowest, _)| *lowest) {
            self.lowest = Some((objective, model));
        }
    }

    pub fn take_lowest(&mut self) -> Option<ModelWeights> {
        self.lowest.take().map(|(_, model)| model)
    }

    pub fn epochs_left(&self) -> usize {
        self.last_epoch.saturating_sub(self.report.epochs)
    }

    /// Reports an epoch that ended at `objective`, within `gap` of the minimum. The solver may have a reason of
    /// its own to `stop`. Returns whether it must.
    pub fn end_epoch(&mut self, objective: f64, gap: Option<f64>, stop: Option<Stop>) -> bool {
        let report = &mut self.report;
        report.epochs += 1;
        report.loss = objective;
        report.gap = gap;
        report.stop = if gap.is_some_and(|gap| gap <= self.tolerance) { Some(Stop::Converged) } else { stop };
        if (self.observe)(report).is_break() && report.stop != Some(Stop::Converged) {
            report.stop = Some(Stop::Interrupted);
        }
        if report.epochs >= self.last_epoch {
            report.stop.get_or_insert(Stop::MaxEpochs);
        }
        report.stop.is_some()
    }
}

/// Notices when a solver no longer gets anywhere.
pub(super) struct Stall {
    best_objective: f64,
    best_distance: f64,
    idle: usize,
    patience: usize,
}

impl Stall {
    /// A distance is a new best if it is below this share of the best so far.
    const CLEARLY_SMALLER: f64 = 0.8;

    pub fn new(patience: usize) -> Self {
        Self { best_objective: f64::MAX, best_distance: f64::MAX, idle: 0, patience }
    }

    /// Notes the `objective`, and any measure of the `distance` to the minimum. Stops after `patience` calls in a
    /// row that bring no new best.
    pub fn observe(&mut self, objective: f64, distance: f64) -> Option<Stop> {
        let lower = objective < self.best_objective * (1.0 - ROUNDING);
        let closer = distance < self.best_distance * Self::CLEARLY_SMALLER;
        if lower {
            self.best_objective = objective;
        }
        if closer {
            self.best_distance = distance;
        }
        self.idle = if lower || closer { 0 } else { self.idle + 1 };
        (self.idle >= self.patience).then_some(Stop::Stalled)
    }
}
