//! The steps of Newton-CG, on any objective.

use nys_core::internal::dot;
use nys_core::{CgConfig, CgSolution, CgStop, Preconditioner, Result, Seed, Space};
use serde::{Deserialize, Serialize};

use super::NysNewtonCgConfig;
use super::line_search::search;
use crate::memory::State;
use crate::problem::{Point, Problem, Stream};
use crate::progress::Progress;
use crate::record::Record;
use crate::tuner::{CURVATURE_SAMPLES, Tuner, Wish};
use crate::{Objective, Report, Sample, Stop};

/// A solve of up to this many iterations leaves a better sketch nothing to save.
const QUICK: usize = 6;
/// The share of the iterations that are left which a sketch is expected to save.
const SAVED: f64 = 0.4;
/// The factors of e in the residual that are taken to be left, at most.
const FARTHEST: f64 = 10.0;
/// Later solves are longer than earlier ones, so an iteration earns this many times its cost.
const EARNINGS: f64 = 3.0;
/// The tightest and the loosest relative residual that a solve seeks.
const RESIDUALS: (f64, f64) = (0.01, 0.2);
/// A step is at most this many times as long as the weights, if the loss is not convex: it may overflow.
const REACH: f64 = 10.0;

#[derive(Debug, Clone, Default)]
pub(crate) struct NewtonState {
    tuner: Tuner,
    counters: Counters,
}

#[derive(Debug, Clone, Default, Serialize, Deserialize)]
struct Counters {
    steps: usize,
    since_refresh: usize,
    /// Iterations of the last solve.
    iterations: usize,
    /// Its iterations for each factor of e in the residual.
    pace: f64,
    /// The gradient's norm at the first step.
    first_slope: Option<f64>,
    /// Levenberg and Marquardt's shift, over the gradient's norm.
    caution: Option<f64>,
    progress: Progress,
}

/// One seed for every pass, so that the line search sees one function even with dropout.
pub(super) fn pass_seed<O: Objective>(problem: &Problem<O>) -> Seed {
    problem.seed(Stream::FullPass, 0)
}

impl NewtonState {
    pub fn step<O: Objective>(
        &mut self,
        config: &NysNewtonCgConfig,
        problem: &Problem<O>,
        start: Point,
    ) -> Result<(Point, Report)> {
        self.counters.steps += 1;
        let before = self.report(problem, &start)?;
        if before.stop == Some(Stop::Converged) || start.slope == 0.0 {
            return Ok((start, before));
        }
        let convex = before.gap.is_some();
        let caution = if convex { 0.0 } else { self.counters.caution.unwrap_or(1.0) };
        let shift = caution * start.slope;
        let wish = Wish {
            harmless: 4.0 * (problem.shift + shift),
            uses: 0.0,
            struggling: true,
            samples: CURVATURE_SAMPLES,
            thrifty: false,
        };
        // Near the tolerance, a sketch may cost more than all the iterations that are left.
        let distance = before.gap.map_or(f64::MAX, |gap| 0.5 * (gap / config.shared.tolerance).ln());
        let left = self.counters.pace * distance.min(FARTHEST) * self.iteration_cost(problem);
        self.tuner.ledger.credit = self.tuner.ledger.credit.min(SAVED * left);
        let refreshed = match (config.shared.refresh_interval, &self.tuner.preconditioner) {
            (Some(interval), Some(_)) => self.counters.since_refresh >= interval,
            (interval, None) if interval.or(config.shared.rank).is_some() => true,
            _ => self.counters.iterations > QUICK && self.tuner.can_pay(problem, &wish),
        };
        if refreshed {
            self.tuner.refresh(problem, &start.weights, &wish)?;
            self.counters.since_refresh = 0;
        }
        self.counters.since_refresh += 1;

        let solve = self.solve(config, problem, &start, shift, before.gap, &wish)?;
        let length = dot(&solve.solution, &solve.solution)?.sqrt();
        let reach =
            if convex { f64::MAX } else { REACH * (1.0 + dot(&start.weights, &start.weights)?.sqrt()) };
        let found = search(problem, &start, &solve.solution, (reach / length).min(1.0), pass_seed(problem))?;
        if !convex {
            let promised = 0.5 * (shift * length * length - dot(&start.gradient, &solve.solution)?);
            let factor = match &found {
                None => 10.0,
                Some((_, step)) if *step < 1.0 || solve.stop == CgStop::NegativeCurvature => 4.0,
                Some((point, _)) => match (start.loss - point.loss + problem.noise(start.loss)) / promised {
                    ..0.25 => 2.0,
                    0.75.. => 0.25,
                    _ => 1.0,
                },
            };
            self.counters.caution = Some((caution * factor).clamp(1e-10, 1e10));
        }
        let undone = found.is_none();
        let (point, step_size) = found.unwrap_or((start, 0.0));
        self.counters.progress.observe(problem, &point);
        let report = Report { step_size, refreshed, undone, ..self.report(problem, &point)? };
        Ok((point, report))
    }

    /// The Newton direction, as exactly as is useful this far from the minimum.
    fn solve<O: Objective>(
        &mut self,
        config: &NysNewtonCgConfig,
        problem: &Problem<O>,
        start: &Point,
        shift: f64,
        gap: Option<f64>,
        wish: &Wish,
    ) -> Result<CgSolution> {
        let first_slope = *self.counters.first_slope.get_or_insert(start.slope);
        // The gap falls with the square of the residual.
        let needed = gap.map_or(0.0, |gap| 0.5 * (config.shared.tolerance / gap).sqrt());
        let tolerance = (start.slope / first_slope).sqrt().max(needed).clamp(RESIDUALS.0, RESIDUALS.1);

        let earned = EARNINGS * self.iteration_cost(problem);
        // Rather than iterate on and on, stop when that has paid for a better sketch.
        let price = Tuner::price(problem, wish, self.tuner.worthwhile(problem, wish));
        let patience = (2.0 * price / earned).max((2 * QUICK.max(self.counters.iterations)) as f64) as usize;

        let shifted = |inverse: &Preconditioner| {
            Preconditioner::new(inverse.sketch().clone(), inverse.damping() + shift)
        };
        let inverse = self.tuner.preconditioner.as_ref().map(shifted).transpose()?;
        let mut curvature = problem.curvature(&start.weights, Sample::All, pass_seed(problem), true)?;
        let solve = CgConfig::new()
            .with_shift(shift)
            .with_tolerance(tolerance)
            .with_max_iterations(patience.min(config.max_cg_iterations))
            .solve(&mut curvature, -start.gradient.clone(), inverse.as_ref())?;
        self.counters.iterations = solve.iterations;
        self.counters.pace = solve.iterations as f64 / (-solve.residual.ln()).max(0.5);
        self.tuner.ledger.credit += earned * solve.iterations as f64;
        Ok(solve)
    }

    fn iteration_cost<O: Objective>(&self, problem: &Problem<O>) -> f64 {
        let (dim, rank) = (problem.space.dim() as f64, self.tuner.rank() as f64);
        problem.objective.samples() as f64 * problem.cost.product + dim * (4.0 + 0.4 * rank)
    }

    fn report<O: Objective>(&self, problem: &Problem<O>, point: &Point) -> Result<Report> {
        let mut report = Report { epochs: self.counters.steps, ..self.tuner.report(problem.shift) };
        self.counters.progress.judge(problem, point, &mut report)?;
        Ok(report)
    }
}

impl State for NewtonState {
    const NAME: &'static str = "NysNewtonCg";

    fn save(&self, record: &mut Record) -> Result<()> {
        self.tuner.save(record)?;
        record.put("counters", &self.counters)
    }

    fn load(record: &Record, space: &Space) -> Result<Self> {
        Ok(Self { tuner: Tuner::load(record, space)?, counters: record.get("counters")? })
    }
}
