//! When to stop.

use nys_core::Result;
use serde::{Deserialize, Serialize};

use super::objective::Objective;
use super::penalised::{PenalisedObjective, Point};
use super::report::{Report, Stop};

/// Epochs in a row without a new best loss or gradient, after which a run has stalled.
const PATIENCE: usize = 10;
/// A gradient is a new best if its norm is below this share of the best so far.
const CLEARLY_SMALLER: f64 = 0.9;

/// The best that a run has seen.
#[derive(Debug, Clone, Default, Serialize, Deserialize)]
pub(crate) struct Progress {
    /// The lowest loss and the lowest gradient norm.
    best: Option<(f64, f64)>,
    idle: usize,
}

impl Progress {
    /// Notes where an epoch ended.
    pub fn observe<O: Objective>(&mut self, problem: &PenalisedObjective<O>, point: &Point) {
        let (loss, gradient_norm) = self.best.unwrap_or((f64::MAX, f64::MAX));
        let lower_loss = point.loss < loss - problem.noise(point.loss);
        let better = lower_loss || point.gradient_norm < CLEARLY_SMALLER * gradient_norm;
        self.idle = if better { 0 } else { self.idle + 1 };
        if better {
            self.best = Some((loss.min(point.loss), gradient_norm.min(point.gradient_norm)));
        }
    }

    /// Fills in the loss, the gap and the reason to stop at `point`.
    pub fn judge<O: Objective>(
        &self,
        problem: &PenalisedObjective<O>,
        point: &Point,
        report: &mut Report,
    ) -> Result<()> {
        report.loss = point.loss;
        report.gap = problem.excess_bound(point)?.map(|excess| match point.loss - excess {
            _ if excess == 0.0 => 0.0,
            minimum if minimum > 0.0 => excess / minimum,
            _ => f64::INFINITY,
        });
        report.stop = match report.gap {
            Some(gap) if gap <= problem.settings.tolerance => Some(Stop::Converged),
            _ => (self.idle >= PATIENCE || point.gradient_norm == 0.0).then_some(Stop::Stalled),
        };
        Ok(())
    }
}

/// Runs `epoch` until its report gives a reason to stop, or `max_epochs` times. The last report
/// comes back with that reason, and with the evaluations of the whole run.
pub(crate) fn repeat<T, E>(
    mut value: T,
    max_epochs: usize,
    mut epoch: impl FnMut(T) -> std::result::Result<(T, Report), E>,
) -> std::result::Result<(T, Report), E> {
    let mut last = Report::default();
    for _ in 0..max_epochs {
        let before = last.evaluations;
        (value, last) = epoch(value)?;
        last.evaluations += before;
        if last.stop.is_some() {
            break;
        }
    }
    last.stop.get_or_insert(Stop::MaxEpochs);
    Ok((value, last))
}
