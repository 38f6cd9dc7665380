//! Running an optimizer on a linear objective.

use std::ops::ControlFlow;

use burn::tensor::{Device, Tensor};
use nys_optim::{NysNewtonCgConfig, NysSgdConfig, NysSvrgConfig, Objective, Report, Stop};

use crate::config::{LinearModelConfig, Solver};
use crate::coordinates::ModelWeights;
use crate::dataset::Dataset;
use crate::error::Result;
use crate::loss::LinearLoss;
use crate::model::LinearModel;
use crate::objective::linear_objective::LinearObjective;

/// Epochs that an automatically chosen SVRG gets, before Newton-CG takes over.
const TRIAL_EPOCHS: usize = 8;
/// SVRG is chosen only with this many rows for each weight, and this many steps in an epoch. This and the
/// next two were chosen by hand, on the sets of `benches/linear.py`.
const SVRG_ROWS: usize = 32;
/// Rough nanoseconds for a step of SVRG beside reading its batch: in all, and for each weight.
const STEP_COST: f64 = 20_000.0;
const STEP_WEIGHT_COST: f64 = 10.0;

/// The result of a fit.
#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct Fit {
    /// The model, also when the fit did not converge.
    pub model: LinearModel,
    /// The last epoch's report, with the reason to stop and the whole run's evaluations.
    pub report: Report,
    /// The solver that ran last; never [`Solver::Auto`].
    pub solver: Solver,
    /// The batch size, if the solver uses batches.
    pub batch_size: Option<usize>,
}

/// Applies a fit's settings to any of the optimizers' configs.
macro_rules! tuned {
    ($config:expr, $fit:expr) => {{
        let mut config = $config.with_l2($fit.l2).with_tolerance($fit.tolerance);
        if let Some(rank) = $fit.rank {
            config = config.with_rank(rank);
        }
        if let Some(damping) = $fit.damping {
            config = config.with_damping(damping);
        }
        config.with_memory_budget($fit.memory_budget).with_seed($fit.seed).init()
    }};
}

impl LinearModelConfig {
    /// The objective alone, for an optimizer that you configure yourself. Give that the l2 strength.
    pub fn objective(&self, data: &Dataset, device: &Device) -> Result<LinearObjective> {
        self.validate()?;
        LinearObjective::new(self, data, device)
    }

    /// Fits a model to `data`. The sketch, and dense f32 data, live on `device`.
    pub fn fit(&self, data: &Dataset, device: &Device) -> Result<Fit> {
        self.fit_observed(data, device, |_| ControlFlow::Continue(()))
    }

    /// [`fit`](Self::fit), where `observe` sees each epoch's report, and may end the run.
    pub fn fit_observed(
        &self,
        data: &Dataset,
        device: &Device,
        mut observe: impl FnMut(&Report) -> ControlFlow<()>,
    ) -> Result<Fit> {
        let objective = self.objective(data, device)?;
        let start =
            if self.least_squares_start { self.least_squares(&objective)? } else { objective.space.zeros() };
        let mut solver = self.choose(&objective);
        // An SVRG that was only our guess gets a few epochs to prove itself.
        let on_trial = solver == Solver::Svrg && !self.asks_for_steps() && self.solver == Solver::Auto;
        let epochs = if on_trial { self.max_epochs.min(TRIAL_EPOCHS) } else { self.max_epochs };
        let (mut weights, mut report) = self.run(solver, &objective, start, epochs, &mut observe)?;
        let (used, first) = (report.epochs, report.evaluations);
        if on_trial && used < self.max_epochs && matches!(report.stop, Some(Stop::MaxEpochs | Stop::Stalled))
        {
            solver = Solver::NewtonCg;
            let later = |mut report: Report| {
                report.epochs += used;
                report
            };
            let mut observe = |report: &Report| observe(&later(report.clone()));
            (weights, report) =
                self.run(solver, &objective, weights, self.max_epochs - used, &mut observe)?;
            report = later(report);
            report.evaluations += first;
        }
        let batch_size = (solver != Solver::NewtonCg).then_some(objective.batch_size);
        Ok(Fit { model: objective.model(&weights)?, report, solver, batch_size })
    }

    fn run(
        &self,
        solver: Solver,
        objective: &LinearObjective,
        start: Tensor<1>,
        epochs: usize,
        observe: &mut dyn FnMut(&Report) -> ControlFlow<()>,
    ) -> Result<(Tensor<1>, Report)> {
        let (lr, auto_step) = (self.fixed_step().unwrap_or(1.0), self.fixed_step().is_none());
        let observe = |_: &Tensor<1>, report: &Report| observe(report);
        Ok(match solver {
            Solver::Sgd => {
                let steps = objective.samples().div_ceil(objective.batch_size);
                let config = if self.paper { NysSgdConfig::paper(steps) } else { NysSgdConfig::new() };
                tuned!(config.with_auto_step(auto_step), self)
                    .minimize(lr, objective, start, epochs, observe)?
            }
            Solver::Svrg => {
                let config = if self.paper { NysSvrgConfig::paper() } else { NysSvrgConfig::new() };
                tuned!(config.with_auto_step(auto_step), self)
                    .minimize(lr, objective, start, epochs, observe)?
            }
            Solver::NewtonCg | Solver::Auto => {
                tuned!(NysNewtonCgConfig::new(), self).minimize(objective, start, epochs, observe)?
            }
        })
    }

    fn asks_for_steps(&self) -> bool {
        self.fixed_step().is_some() || self.batch_size.is_some()
    }

    /// SVRG reads the data fewer times than Newton-CG, but only wins where reading is the cost: when
    /// an epoch has many steps for each weight, and a batch outweighs a step's fixed work.
    fn choose(&self, objective: &LinearObjective) -> Solver {
        let (dim, batch) = (objective.space.dim(), objective.batch_size as f64);
        let many_rows = objective.samples() >= SVRG_ROWS * dim.max(objective.batch_size);
        let long_rows = batch * objective.cost(dim).gradient >= STEP_COST + STEP_WEIGHT_COST * dim as f64;
        let suits_svrg =
            self.l2 > 0.0 && self.loss != LinearLoss::SquaredHinge && objective.coordinates.well_scaled;
        match self.solver {
            Solver::Auto if self.asks_for_steps() || many_rows && long_rows && suits_svrg => Solver::Svrg,
            Solver::Auto => Solver::NewtonCg,
            solver => solver,
        }
    }

    /// Flat weights that fit each output's targets in the least-squares sense, at the same penalty.
    fn least_squares(&self, objective: &LinearObjective) -> Result<Tensor<1>> {
        let LinearModelConfig { l2, intercept, memory_budget, seed, .. } = *self;
        let config =
            Self { loss: LinearLoss::LeastSquares, l2, intercept, memory_budget, seed, ..Self::default() };
        let mut raw = ModelWeights { weights: Vec::new(), intercepts: Vec::new() };
        for output in 0..objective.coordinates.outputs {
            let target = |&target: &f64| match self.loss {
                LinearLoss::Softmax => f64::from(target == output as f64),
                _ => target,
            };
            let data = objective.data.with_labels(objective.targets.iter().map(target).collect());
            let model = config.fit(&data, objective.space.device())?.model;
            raw.weights.extend(model.weights());
            raw.intercepts.extend(model.intercepts());
        }
        Ok(objective.space.tensor(objective.coordinates.flatten_weights(raw), [objective.space.dim()]))
    }
}
