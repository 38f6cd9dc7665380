//! L-BFGS that starts each step from the inverse of a sketch. A step takes one pass over the data.
//!
//! The constants were chosen by hand, on the sets of `benches/linear.py`.

use std::collections::VecDeque;

use nys_core::Result;
use nys_optim::Stop;

use super::metric::Metric;
use crate::data::features::matrix::LARGE;
use crate::math::vectors::{combined, combined_norm};
use crate::objective::duality_gap::{excess_bound, relative_gap};
use crate::objective::mean_loss::{ModelWeights, Point, Problem};
use crate::solvers::line_search::Line;
use crate::solvers::progress::{Progress, ROUNDING, Stall};

/// Steps in an epoch, which then costs about as much as one of the other solvers'.
const EPOCH_STEPS: usize = 4;
/// Steps without progress after which it has stalled.
const PATIENCE: usize = 6;
/// Past steps that it remembers.
const MEMORY: usize = 30;
/// A new sketch is made when the passes since the last have taken as long as it will, unless the last step left
/// less than this share of the distance to the minimum. While a step promises more than the second share of the
/// objective, the curvature changes fast, and that never counts.
const FAST: f64 = 0.02;
const FAR: f64 = 0.01;
/// A step is taken if it leaves at most this share of the slope, of either sign.
const FLAT_ENOUGH: f64 = 0.8;
/// Passes over well-scaled f32 data run in f32 while a step promises more than this share of the objective. They
/// round it by up to the second share.
const ROUGH_UNTIL: f64 = 1e-6;
const F32_ROUNDING: f64 = 1e-7;

/// What carries over from one l2 strength to the next.
pub(in crate::solvers) struct QuasiNewton<'a> {
    problem: &'a Problem,
    metric: Box<dyn Metric + 'a>,
    /// Rough nanoseconds of passes since the last sketch.
    spent: f64,
    allows_f32: bool,
    /// Past steps, newest first, each with the change of the loss's gradient over it.
    history: VecDeque<(ModelWeights, ModelWeights)>,
}

impl<'a> QuasiNewton<'a> {
    pub fn new(problem: &'a Problem, metric: Box<dyn Metric + 'a>) -> Self {
        Self { problem, metric, spent: 0.0, allows_f32: false, history: VecDeque::new() }
    }

    pub fn minimise(&mut self, start: ModelWeights, progress: &mut Progress) -> Result<ModelWeights> {
        let (l2, mut stall) = (progress.l2, Stall::new(PATIENCE));
        self.allows_f32 = self.problem.features().is_within(LARGE);
        let mut point = self.evaluate(start, progress)?;
        // `None` until the sketch is inverted for this strength.
        let (mut has_inverse, mut last_distance, mut is_slow, mut stop) = (None, f64::INFINITY, false, None);
        for step in 0.. {
            if point.is_rough && (stop.is_some() || may_be_done(&point, progress)) {
                (self.allows_f32, stop) = (false, None);
                point = self.evaluate(point.model, progress)?;
            }
            if self.is_finished(&point, step, stop, progress) {
                break;
            }
            let is_due = is_slow && self.spent >= self.metric.next_cost();
            if is_due || !has_inverse.map_or_else(|| self.metric.invert(l2), Ok)? {
                self.metric.sketch(&point)?;
                self.history.clear();
                (self.spent, last_distance) = (0.0, f64::INFINITY);
                if !self.metric.invert(l2)? {
                    stop = Some(Stop::Stalled);
                    continue;
                }
            }
            has_inverse = Some(true);
            progress.report.rank = self.metric.rank();
            let gradient = point.penalised_gradient(l2);
            let direction = self.direction(&gradient, l2)?;
            // Twice the fall that the step promises.
            let distance = -direction.inner(&gradient);
            is_slow = distance > FAST * last_distance || distance > FAR * point.objective(l2);
            last_distance = distance;
            self.allows_f32 &= distance > ROUGH_UNTIL.max(progress.tolerance) * point.objective(l2);
            let Some(next) = self.advance(&point, &direction, distance, progress)? else {
                stop = Some(Stop::Stalled);
                continue;
            };
            self.history
                .push_front((next.model.plus(&point.model, -1.0), next.gradient.plus(&point.gradient, -1.0)));
            self.history.truncate(MEMORY);
            point = next;
            stop = stall.observe(point.objective(l2), distance);
        }
        Ok(point.model)
    }

    /// Ends an epoch if that is due before this `step`, or if the gap is small enough. Returns whether the run ends.
    fn is_finished(&self, point: &Point, step: usize, stop: Option<Stop>, progress: &mut Progress) -> bool {
        let (l2, objective) = (progress.l2, point.objective(progress.l2));
        let is_due = stop.is_some() || step > 0 && step.is_multiple_of(EPOCH_STEPS);
        if !is_due && !may_be_done(point, progress) {
            return false;
        }
        let gap = relative_gap(objective, excess_bound(self.problem, point, l2));
        (is_due || gap <= progress.tolerance) && progress.end_epoch(objective, Some(gap), stop)
    }

    fn evaluate(&mut self, model: ModelWeights, progress: &mut Progress) -> Result<Point> {
        self.spent += self.problem.pass_cost();
        progress.report.evaluations.full += 1;
        self.problem.evaluate_roughly(model, self.allows_f32)
    }

    /// The two loops of Nocedal (1980).
    fn direction(&self, gradient: &ModelWeights, l2: f64) -> Result<ModelWeights> {
        let mut pairs = Vec::new();
        let mut direction = gradient.clone().scaled(-1.0);
        for (step, change) in &self.history {
            let change = change.penalised(step, l2);
            let curvature = change.inner(step);
            if curvature > 0.0 {
                let share = step.inner(&direction) / curvature;
                direction.add_scaled(&change, -share);
                pairs.push((step, change, curvature, share));
            }
        }
        let Some((_, change, curvature, _)) = pairs.first() else { return self.metric.apply(direction) };
        // The newest step shows how far the curvature has moved from the sketch's.
        let [unscaled, expected_step] = self.metric.apply_to_both([direction, change.clone()])?;
        direction = unscaled.scaled(curvature / change.inner(&expected_step));
        for (step, change, curvature, share) in pairs.iter().rev() {
            direction.add_scaled(step, share - change.inner(&direction) / curvature);
        }
        Ok(direction)
    }

    /// A lower point along `direction`, in which the objective falls at this `rate`, if there is one.
    fn advance(
        &mut self,
        start: &Point,
        direction: &ModelWeights,
        rate: f64,
        progress: &mut Progress,
    ) -> Result<Option<Point>> {
        if !(rate.is_finite() && rate > 0.0) {
            return Ok(None);
        }
        let (problem, l2) = (self.problem, progress.l2);
        let highest = start.objective(l2) * (1.0 + if start.is_rough { F32_ROUNDING } else { ROUNDING });
        let is_lower = |point: &Point| point.objective(l2) <= highest;
        let whole = self.evaluate(start.model.plus(direction, 1.0), progress)?;
        progress.report.step_size = 1.0;
        if is_lower(&whole) && whole.penalised_gradient(l2).inner(direction).abs() <= FLAT_ENOUGH * rate {
            return Ok(Some(whole));
        }
        let changes = combined(&whole.scores, &start.scores, -1.0);
        let (weights, scores) =
            ((&start.model.weights[..], &direction.weights[..]), (&start.scores[..], &changes[..]));
        let multiple = Line { problem, l2, weights, scores }.minimise(-rate, f64::MAX);
        progress.report.step_size = multiple;
        Ok(Some(self.evaluate(start.model.plus(direction, multiple), progress)?).filter(is_lower))
    }
}

/// Whether the gradient allows a gap within the tolerance. With an intercept, the gap itself takes more work.
fn may_be_done(point: &Point, progress: &Progress) -> bool {
    let gradient = combined_norm(&point.gradient.weights, &point.model.weights, progress.l2);
    gradient.powi(2) / (2.0 * progress.l2) <= progress.tolerance * point.objective(progress.l2)
}
