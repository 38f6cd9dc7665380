//! Fitting with the optimizers of `nys-optim`, which run on any device.

use std::ops::ControlFlow;

use burn::tensor::{Device, Tensor};
use nys_optim::{NysNewtonCg, NysNewtonCgConfig, NysSgdConfig, NysSvrgConfig, Objective, Report, Stop};

use crate::config::{LinearModelConfig, Solver};
use crate::error::Result;
use crate::objective::mean_loss::ModelWeights;
use crate::objective::task::Task;
use crate::solvers::optimizers::linear_objective::LinearObjective;
use crate::solvers::progress::Progress;

/// Applies a fit's settings to any of the optimizers' configs.
macro_rules! tuned {
    ($config:expr, $fit:expr, $l2:expr) => {{
        let mut config = $config.with_l2($l2).with_tolerance($fit.tolerance);
        if let Some(rank) = $fit.rank {
            config = config.with_rank(rank);
        }
        if let Some(damping) = $fit.damping {
            config = config.with_damping(damping);
        }
        config.with_memory_budget($fit.memory_budget).with_seed($fit.seed).init()
    }};
}

/// What carries over from one l2 strength to the next.
pub(in crate::solvers) struct Optimizers {
    pub objective: LinearObjective,
    /// With its sketch.
    newton_cg: Option<NysNewtonCg>,
    /// Without a penalty, a loss below this shows that there is no minimum.
    separating_loss: Option<f64>,
}

impl Optimizers {
    pub fn new(config: &LinearModelConfig, task: &Task, device: &Device) -> Result<Self> {
        let objective = LinearObjective::new(config, task.clone(), device)?;
        Ok(Self { objective, newton_cg: None, separating_loss: task.problem.separating_loss() })
    }

    /// Runs SGD or SVRG if that is the `solver`, and otherwise Newton-CG.
    pub fn minimise(
        &mut self,
        config: &LinearModelConfig,
        solver: Solver,
        start: ModelWeights,
        progress: &mut Progress,
    ) -> Result<ModelWeights> {
        let (objective, l2, epochs) = (&self.objective, progress.l2, progress.epochs_left());
        let (lr, auto_step) = (config.fixed_step().unwrap_or(1.0), config.fixed_step().is_none());
        let (start, before) = (objective.flat(start), progress.report.clone());
        // Newton-CG would go on for hundreds of epochs, each slower than the last.
        let separating_loss = self.separating_loss.filter(|_| l2 == 0.0 && solver == Solver::NewtonCg);
        let continued = |mut report: Report| {
            report.epochs += before.epochs;
            if separating_loss.is_some_and(|limit| report.loss < limit) {
                report.stop = Some(Stop::Separable);
            }
            report
        };
        let (mut lowest, mut last_report) = (None, before.clone());
        let observe = |weights: &Tensor<1>, report: &Report| {
            if report.loss < lowest.as_ref().map_or(f64::INFINITY, |(loss, _)| *loss) {
                lowest = Some((report.loss, weights.clone()));
            }
            last_report = continued(report.clone());
            (progress.observe)(&last_report)?;
            if last_report.stop == Some(Stop::Separable) {
                ControlFlow::Break(())
            } else {
                ControlFlow::Continue(())
            }
        };
        let result = match solver {
            Solver::Sgd => {
                let steps = objective.samples().div_ceil(objective.batch_size);
                let sgd = if config.paper { NysSgdConfig::paper(steps) } else { NysSgdConfig::new() };
                tuned!(sgd.with_auto_step(auto_step), config, l2)
                    .minimize(lr, objective, start, epochs, observe)
            }
            Solver::Svrg => {
                let svrg = if config.paper { NysSvrgConfig::paper() } else { NysSvrgConfig::new() };
                tuned!(svrg.with_auto_step(auto_step), config, l2)
                    .minimize(lr, objective, start, epochs, observe)
            }
            _ => {
                let newton_cg =
                    self.newton_cg.get_or_insert_with(|| tuned!(NysNewtonCgConfig::new(), config, l2));
                newton_cg.set_l2(l2)?;
                newton_cg.minimize(objective, start, epochs, observe)
            }
        };
        if let Some((loss, weights)) = lowest {
            progress.note(loss, objective.raw(&weights)?);
        }
        // If the optimizer has failed, the fit may go on from the epochs that it had.
        progress.report = last_report;
        let (weights, report) = result?;
        progress.report = continued(report);
        progress.report.evaluations += before.evaluations;
        Ok(objective.raw(&weights)?)
    }
}
