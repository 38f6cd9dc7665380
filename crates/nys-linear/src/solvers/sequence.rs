//! Fitting one problem at one l2 strength after another. Each fit starts from what the last ones found.

use burn::tensor::Device;
use nys_core::Seed;
use nys_optim::{Report, Stop};

use super::best::best_seen;
use super::dual::Dual;
use super::newton::Newton;
use super::optimizers::solver::Optimizers;
use super::plan::{NEWTON_OPERATIONS, Stage, plan, suits_gram, suits_low_rank};
use super::progress::{Observer, Progress};
use super::quasi_newton::falkon::{Falkon, SharedSketch};
use super::quasi_newton::gram::Gram;
use super::quasi_newton::low_rank::LowRank;
use super::quasi_newton::metric::Metric;
use super::quasi_newton::solver::QuasiNewton;
use crate::config::{LinearModelConfig, Solver};
use crate::error::{Error, Result};
use crate::loss::LinearLoss;
use crate::objective::mean_loss::ModelWeights;
use crate::objective::task::Task;

/// A start is extrapolated from up to this many fits, by a polynomial in the logarithm of the strength.
const REMEMBERED_FITS: usize = 4;
/// That reaches at most this many times as far as the last change of strength.
const LONGEST_EXTRAPOLATION: f64 = 1.5;
/// A solver that another can follow leaves it the epochs over this.
const RESERVED_EPOCHS: usize = 5;

pub(crate) struct Sequence<'a> {
    config: &'a LinearModelConfig,
    task: &'a Task,
    device: &'a Device,
    /// Where the first fit starts.
    start: Option<ModelWeights>,
    /// The last fits, newest first, each after the logarithm of its strength.
    fits: Vec<(f64, ModelWeights)>,
    /// Solvers that did not converge at a stronger penalty, and so are not tried again.
    given_up: Vec<Solver>,
    quasi_newton: Option<QuasiNewton<'a>>,
    /// The preconditioner of a kernel on landmarks.
    sketch: SharedSketch,
    dual: Option<Dual>,
    optimizers: Option<Optimizers>,
}

/// The result at one strength.
pub(crate) struct Solution {
    pub weights: ModelWeights,
    pub report: Report,
    /// The solver that ran last.
    pub solver: Solver,
    pub batch_size: Option<usize>,
}

impl<'a> Sequence<'a> {
    pub fn new(
        config: &'a LinearModelConfig,
        task: &'a Task,
        device: &'a Device,
        start: ModelWeights,
    ) -> Self {
        let (fits, given_up, quasi_newton, sketch) = Default::default();
        Self {
            config,
            task,
            device,
            start: Some(start),
            fits,
            given_up,
            quasi_newton,
            sketch,
            dual: None,
            optimizers: None,
        }
    }

    /// Starts from the `sketch` of another fit on the same landmarks and width, and leaves its own there.
    /// Least squares keeps to its own, which is exact and so needs one step.
    pub fn sharing(self, sketch: &SharedSketch) -> Self {
        if self.task.problem.loss == LinearLoss::LeastSquares {
            return self;
        }
        Self { sketch: sketch.clone(), ..self }
    }

    pub fn solve(&mut self, l2: f64, observe: Observer) -> Result<Solution> {
        let problem = &self.task.problem;
        let mut progress = Progress::new(l2, self.config.tolerance, observe);
        let mut stages = plan(self.config, problem, l2, self.device)?;
        stages.retain(|(solver, _)| !self.given_up.contains(solver));
        if let Some(weights) = problem.constant_fit() {
            progress.end_epoch(0.0, Some(0.0), None);
            return Ok(Solution { weights, report: progress.report, solver: stages[0].0, batch_size: None });
        }
        let start = self.start.take().unwrap_or_else(|| self.extrapolate(l2));
        let (mut weights, solver) = self.run_stages(&stages, start, &mut progress)?;
        let is_unproven = match progress.report.stop {
            Some(Stop::Stalled) => true,
            // Without a penalty, only Newton's method has a proof.
            Some(Stop::MaxEpochs) => l2 == 0.0,
            _ => false,
        };
        // Newton's method would hold every row's features.
        if is_unproven && solver != Solver::Newton && self.task.landmarks.is_none() {
            let judged = self.judge(weights.clone(), &mut progress)?;
            weights = best_seen(problem, judged, weights, &mut progress)?;
        }
        if !progress.report.loss.is_finite() || progress.report.epochs == 0 {
            return Err(Error::Data(
                "the features or the targets are so large that their squares overflow".into(),
            ));
        }
        self.fits.insert(0, (l2.ln(), weights.clone()));
        self.fits.truncate(REMEMBERED_FITS);
        let uses_batches = matches!(solver, Solver::Sgd | Solver::Svrg);
        let batch_size = self.optimizers.as_ref().filter(|_| uses_batches).map(|it| it.objective.batch_size);
        Ok(Solution { weights, report: progress.report, solver, batch_size })
    }

    /// Runs the `stages` until one finishes the fit. Returns the best weights, and the solver that ran last.
    fn run_stages(
        &mut self,
        stages: &[Stage],
        mut weights: ModelWeights,
        progress: &mut Progress,
    ) -> Result<(ModelWeights, Solver)> {
        let max_epochs = self.config.max_epochs;
        let mut last_solver = stages[0].0;
        for (at, &(solver, trial)) in stages.iter().enumerate() {
            let left = max_epochs - progress.report.epochs;
            let is_last = at + 1 == stages.len();
            progress.last_epoch = progress.report.epochs
                + if is_last { left } else { trial.min(left - left / RESERVED_EPOCHS) };
            let Some(found) = self.run_keeping_best(solver, &weights, progress)? else { continue };
            (weights, last_solver) = (found, solver);
            let is_unfinished = matches!(progress.report.stop, Some(Stop::Stalled | Stop::MaxEpochs));
            if !is_unfinished || progress.report.epochs >= max_epochs {
                return Ok((weights, last_solver));
            }
            if at + 2 < stages.len() {
                self.given_up.push(solver);
            }
        }
        // Newton's method could not run, or cannot tell how far it is from the minimum. Newton-CG needs no
        // factorisation, and may go on.
        let is_lost = progress.report.gap.is_none_or(f64::is_infinite);
        let is_tried = stages.iter().any(|&(solver, _)| solver == Solver::NewtonCg);
        if self.config.is_automatic() && is_lost && !is_tried && self.task.landmarks.is_none() {
            progress.last_epoch = max_epochs;
            if let Some(found) = self.run_keeping_best(Solver::NewtonCg, &weights, progress)? {
                return Ok((found, Solver::NewtonCg));
            }
        }
        Ok((weights, last_solver))
    }

    /// [`run`](Self::run), with weights that are no worse than any before.
    fn run_keeping_best(
        &mut self,
        solver: Solver,
        start: &ModelWeights,
        progress: &mut Progress,
    ) -> Result<Option<ModelWeights>> {
        let last = match self.run(solver, start, progress) {
            // We chose this solver, so its overflow is no fault of the user's.
            Err(Error::Optimizer(nys_core::Error::NonFinite(_))) if self.config.is_automatic() => {
                self.optimizers = None;
                progress.report.stop = Some(Stop::Stalled);
                progress.report.gap = None;
                progress.report.loss = self.task.problem.evaluate(start.clone())?.objective(progress.l2);
                Some(start.clone())
            }
            result => result?,
        };
        Ok(last.map(|last| best_seen(&self.task.problem, last, start.clone(), progress)).transpose()?)
    }

    /// The weights that `solver` ends at, or `None` if it cannot run.
    fn run(
        &mut self,
        solver: Solver,
        start: &ModelWeights,
        progress: &mut Progress,
    ) -> Result<Option<ModelWeights>> {
        let (problem, seed) = (&self.task.problem, Seed::new(self.config.seed));
        Ok(match (solver, problem.features().row_access()) {
            (Solver::QuasiNewton, _) => {
                let Some(quasi_newton) = self.quasi_newton.take().or_else(|| self.new_quasi_newton(seed))
                else {
                    return Ok(None);
                };
                Some(self.quasi_newton.insert(quasi_newton).minimise(start.clone(), progress)?)
            }
            (Solver::Dual, Some(rows)) => {
                let dual = self.dual.take().map_or_else(|| Dual::new(problem, progress.l2), Ok)?;
                let may_give_up = self.config.solver == Solver::Auto;
                Some(self.dual.insert(dual).minimise(problem, rows, seed, may_give_up, progress)?)
            }
            (Solver::Newton, _) => {
                self.newton()?.map(|newton| newton.minimise(start.clone(), progress)).transpose()?
            }
            _ => {
                let new = || Optimizers::new(self.config, self.task, self.device);
                let optimizers = self.optimizers.take().map_or_else(new, Ok)?;
                // The weights of a solver that has failed may be huge, and cancel.
                let has_failed = progress.report.gap.is_some_and(f64::is_infinite);
                let start = if has_failed { problem.zeros() } else { start.clone() };
                Some(self.optimizers.insert(optimizers).minimise(self.config, solver, start, progress)?)
            }
        })
    }

    fn new_quasi_newton(&self, seed: Seed) -> Option<QuasiNewton<'a>> {
        let problem = &self.task.problem;
        if let Some(features) = problem.features().as_computed() {
            let metric = Falkon::new(problem, features, seed, self.sketch.clone());
            return Some(QuasiNewton::new(problem, Box::new(metric)));
        }
        let rows = problem.features().row_access()?;
        let metric: Box<dyn Metric> = match rows.as_dense() {
            Some(dense) if !suits_gram(self.config, problem) && suits_low_rank(problem) => {
                Box::new(LowRank::new(problem, dense, self.config.memory_budget, seed))
            }
            _ => Box::new(Gram::new(problem, rows, seed)),
        };
        Some(QuasiNewton::new(problem, metric))
    }

    fn newton(&self) -> Result<Option<Newton<'a>>> {
        let operations = if self.config.solver == Solver::Newton { f64::MAX } else { NEWTON_OPERATIONS };
        Newton::new(&self.task.problem, operations, self.config.memory_budget)
    }

    /// A solver that has stalled may be at the minimum, with a proof too weak to show it. Newton's is stronger.
    fn judge(&self, weights: ModelWeights, progress: &mut Progress) -> Result<ModelWeights> {
        let Some(newton) = self.newton()? else { return Ok(weights) };
        let verdict = newton.judge(weights, progress)?;
        let report = &mut progress.report;
        report.loss = verdict.objective;
        report.gap = Some(report.gap.map_or(verdict.gap, |gap| gap.min(verdict.gap)));
        report.stop = if verdict.gap <= progress.tolerance {
            Some(Stop::Converged)
        } else {
            verdict.stop.or(report.stop)
        };
        Ok(verdict.model)
    }

    /// Where the last fits suggest that the one at `l2` is.
    fn extrapolate(&self, l2: f64) -> ModelWeights {
        let at = l2.ln();
        // Fits that lie close together, or far from this one, predict it badly.
        let is_apart = |pair: &&[(f64, ModelWeights)]| {
            (at - self.fits[0].0).abs() < LONGEST_EXTRAPOLATION * (pair[0].0 - pair[1].0).abs()
        };
        let count = 1 + self.fits.windows(2).take_while(is_apart).count();
        let fits = &self.fits[..count.min(self.fits.len())];
        let mut guess = self.task.problem.zeros();
        for (own, (node, weights)) in fits.iter().enumerate() {
            // Lagrange's formula.
            let others = fits.iter().enumerate().filter(|(other, _)| *other != own);
            guess.add_scaled(weights, others.map(|(_, (other, _))| (at - other) / (node - other)).product());
        }
        guess
    }
}
