//! The steps of Newton-CG, on any objective. The constants were chosen as those of `tuning` were.

use nys_core::internal::products::dot;
use nys_core::{CgConfig, CgSolution, CgStop, Curvature, Preconditioner, Result, Seed};

use super::config::NysNewtonCgConfig;
use super::line_search::search;
use super::state::NewtonState;
use crate::tuning::cost::cg_iteration_cost;
use crate::tuning::request::{CURVATURE_SAMPLES, SketchRequest};
use crate::whole_model::objective::{Objective, Sample};
use crate::whole_model::penalised::{PenalisedObjective, Point};
use crate::whole_model::report::{Report, Stop};

/// A solve of up to this many iterations leaves a better sketch nothing to save.
const QUICK: usize = 6;
/// The share of the iterations that are left which a sketch is expected to save.
const SAVED: f64 = 0.4;
/// The factors of e in the residual that are taken to be left, at most; and that a solve gains, at least.
const MOST_FACTORS_LEFT: f64 = 10.0;
const FEWEST_FACTORS_GAINED: f64 = 0.5;
/// Later solves are longer than earlier ones, so an iteration earns this many times its cost.
const EARNINGS: f64 = 3.0;
/// A solve stops when it has paid for this many refreshes, or is this many times as long as the last.
const PATIENCE: usize = 2;
/// Eigenvalues up to this many times the shift cost conjugate gradients only a few iterations.
const NEGLIGIBLE: f64 = 4.0;
/// The tightest and the loosest relative residual that a solve seeks.
const TIGHTEST_RESIDUAL: f64 = 0.01;
const LOOSEST_RESIDUAL: f64 = 0.2;
/// Near the end, a solve seeks this share of the residual that would just reach the tolerance.
const RESIDUAL_MARGIN: f64 = 0.5;
/// A step is at most this many times as long as the weights, if the loss is not convex: it may overflow.
const REACH: f64 = 10.0;

/// The usual Levenberg-Marquardt thresholds on the loss's fall, over the fall that the solve promised.
const POOR_FALL: f64 = 0.25;
const GOOD_FALL: f64 = 0.75;
/// What the shift is multiplied by after no step, a shortened one, a poor fall and a good one.
const AFTER_NO_STEP: f64 = 10.0;
const AFTER_SHORT_STEP: f64 = 4.0;
const AFTER_POOR_FALL: f64 = 2.0;
const AFTER_GOOD_FALL: f64 = 0.25;
/// The relative shift stays between these, so that it can come back.
const SMALLEST_SHIFT: f64 = 1e-10;
const LARGEST_SHIFT: f64 = 1e10;

/// What a solve is for: a step from `start`, which is within `gap` of the minimum, with this `shift`.
struct Target<'a> {
    start: &'a Point,
    shift: f64,
    gap: Option<f64>,
}

impl NewtonState {
    /// One step from `start`. All its passes get `seed`, so that the line search sees one function.
    pub fn step<O: Objective>(
        &mut self,
        config: &NysNewtonCgConfig,
        problem: &PenalisedObjective<O>,
        start: Point,
        seed: Seed,
    ) -> Result<(Point, Report)> {
        self.counters.steps += 1;
        let before = self.report(problem, &start)?;
        if before.stop == Some(Stop::Converged) || start.gradient_norm == 0.0 {
            return Ok((start, before));
        }
        let convex = before.gap.is_some();
        let relative_shift = if convex { 0.0 } else { self.counters.relative_shift.unwrap_or(1.0) };
        let shift = relative_shift * start.gradient_norm;
        let request = SketchRequest {
            negligible_eigenvalue: NEGLIGIBLE * (problem.shift + shift),
            applications: 0.0,
            grow_when_flat: true,
            samples: CURVATURE_SAMPLES,
            prefers_rank_to_samples: false,
        };
        let refreshed = self.refresh_if_due(config, problem, &start, before.gap, &request)?;
        let solve = {
            let mut curvature = problem.curvature(&start.weights, Sample::All, seed, true)?;
            let target = Target { start: &start, shift, gap: before.gap };
            self.solve(config, problem, &mut curvature, target, &request)?
        };

        let length = dot(&solve.solution, &solve.solution)?.sqrt();
        let reach =
            if convex { f64::MAX } else { REACH * (1.0 + dot(&start.weights, &start.weights)?.sqrt()) };
        let found = search(problem, &start, &solve.solution, (reach / length).min(1.0), seed, convex)?;
        if !convex {
            let promised = 0.5 * (shift * length * length - dot(&start.gradient, &solve.solution)?);
            let factor = match &found {
                None => AFTER_NO_STEP,
                Some((_, step)) if *step < 1.0 || solve.stop == CgStop::NegativeCurvature => AFTER_SHORT_STEP,
                Some((point, _)) => match (start.loss - point.loss + problem.noise(start.loss)) / promised {
                    ..POOR_FALL => AFTER_POOR_FALL,
                    GOOD_FALL.. => AFTER_GOOD_FALL,
                    _ => 1.0,
                },
            };
            self.counters.relative_shift =
                Some((relative_shift * factor).clamp(SMALLEST_SHIFT, LARGEST_SHIFT));
        }
        let undone = found.is_none();
        let (point, step_size) = found.unwrap_or((start, 0.0));
        self.counters.progress.observe(problem, &point);
        let report = Report { step_size, refreshed, undone, ..self.report(problem, &point)? };
        Ok((point, report))
    }

    fn refresh_if_due<O: Objective>(
        &mut self,
        config: &NysNewtonCgConfig,
        problem: &PenalisedObjective<O>,
        start: &Point,
        gap: Option<f64>,
        request: &SketchRequest,
    ) -> Result<bool> {
        // Near the tolerance, a sketch may cost more than all the iterations that are left. The gap falls
        // with the square of the residual.
        let factors_left = gap.map_or(f64::MAX, |gap| 0.5 * (gap / config.shared.tolerance).ln());
        let iterations_left = self.counters.iterations_per_e * factors_left.min(MOST_FACTORS_LEFT);
        let cost_left = iterations_left * cg_iteration_cost(problem, self.tuner.rank());
        self.tuner.ledger.credit = self.tuner.ledger.credit.min(SAVED * cost_left);
        let due = match (config.shared.refresh_interval, &self.tuner.preconditioner) {
            (Some(interval), Some(_)) => self.counters.since_refresh >= interval,
            (interval, None) if interval.or(config.shared.rank).is_some() => true,
            _ => self.counters.iterations > QUICK && self.tuner.can_pay(problem, request),
        };
        if due {
            self.tuner.refresh(problem, &start.weights, request)?;
            self.counters.since_refresh = 0;
        }
        self.counters.since_refresh += 1;
        Ok(due)
    }

    /// The Newton direction, as exactly as is useful this far from the minimum.
    fn solve<O: Objective>(
        &mut self,
        config: &NysNewtonCgConfig,
        problem: &PenalisedObjective<O>,
        curvature: &mut dyn Curvature,
        Target { start, shift, gap }: Target,
        request: &SketchRequest,
    ) -> Result<CgSolution> {
        let first_norm = *self.counters.first_gradient_norm.get_or_insert(start.gradient_norm);
        let superlinear = (start.gradient_norm / first_norm).sqrt();
        let needed = gap.map_or(0.0, |gap| RESIDUAL_MARGIN * (config.shared.tolerance / gap).sqrt());
        let tolerance = superlinear.max(needed).clamp(TIGHTEST_RESIDUAL, LOOSEST_RESIDUAL);

        // Rather than iterate on and on, stop when that has paid for a better sketch.
        let earned = EARNINGS * cg_iteration_cost(problem, self.tuner.rank());
        let until_paid = (PATIENCE as f64 * self.tuner.worthwhile_cost(problem, request) / earned) as usize;
        let patience = until_paid.max(PATIENCE * QUICK.max(self.counters.iterations));

        let shifted = |inverse: &Preconditioner| {
            Preconditioner::new(inverse.sketch().clone(), inverse.damping() + shift)
        };
        let inverse = self.tuner.preconditioner.as_ref().map(shifted).transpose()?;
        let solve = CgConfig::new()
            .with_shift(shift)
            .with_tolerance(tolerance)
            .with_max_iterations(patience.min(config.max_cg_iterations))
            .solve(curvature, -start.gradient.clone(), inverse.as_ref())?;
        let factors_gained = (-solve.residual.ln()).max(FEWEST_FACTORS_GAINED);
        self.counters.iterations = solve.iterations;
        self.counters.iterations_per_e = solve.iterations as f64 / factors_gained;
        self.tuner.ledger.credit += earned * solve.iterations as f64;
        Ok(solve)
    }

    fn report<O: Objective>(&self, problem: &PenalisedObjective<O>, point: &Point) -> Result<Report> {
        let mut report = Report { epochs: self.counters.steps, ..self.tuner.report(problem.shift) };
        self.counters.progress.judge(problem, point, &mut report)?;
        Ok(report)
    }
}
