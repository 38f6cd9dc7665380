//! Running an optimizer on a linear objective.

use std::ops::ControlFlow;

use burn::tensor::{Device, Tensor};
use nys_optim::{NysNewtonCgConfig, NysSgdConfig, NysSvrgConfig, Objective, Report};

use crate::coordinates::Raw;
use crate::{Dataset, LinearConfig, LinearLoss, LinearModel, LinearObjective, Result, Solver};

/// The result of a fit.
#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct Fit {
    /// The model, also when the fit did not converge.
    pub model: LinearModel,
    /// The last epoch's report, with the reason to stop and the whole run's evaluations.
    pub report: Report,
    /// The solver that ran; never [`Solver::Auto`].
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

impl LinearConfig {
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
        let (solver, epochs) = (self.choose(&objective), self.max_epochs);
        let (lr, auto_step) = (self.fixed_step().unwrap_or(1.0), self.fixed_step().is_none());
        let observe = |_: &Tensor<1>, report: &Report| observe(report);
        let (weights, report) = match solver {
            Solver::Sgd => {
                let steps = objective.samples().div_ceil(objective.batch_size);
                let config = if self.paper { NysSgdConfig::paper(steps) } else { NysSgdConfig::new() };
                tuned!(config.with_auto_step(auto_step), self)
                    .minimize(lr, &objective, start, epochs, observe)?
            }
            Solver::Svrg => {
                let config = if self.paper { NysSvrgConfig::paper() } else { NysSvrgConfig::new() };
                tuned!(config.with_auto_step(auto_step), self)
                    .minimize(lr, &objective, start, epochs, observe)?
            }
            Solver::NewtonCg | Solver::Auto => {
                tuned!(NysNewtonCgConfig::new(), self).minimize(&objective, start, epochs, observe)?
            }
        };
        let batch_size = (solver != Solver::NewtonCg).then_some(objective.batch_size);
        Ok(Fit { model: objective.model(&weights)?, report, solver, batch_size })
    }

    fn choose(&self, _objective: &LinearObjective) -> Solver {
        match self.solver {
            Solver::Auto if self.fixed_step().is_some() || self.batch_size.is_some() => Solver::Svrg,
            Solver::Auto => Solver::NewtonCg,
            solver => solver,
        }
    }

    /// Flat weights that fit each output's targets in the least-squares sense, at the same penalty.
    fn least_squares(&self, objective: &LinearObjective) -> Result<Tensor<1>> {
        let LinearConfig { l2, intercept, memory_budget, seed, .. } = *self;
        let config =
            Self { loss: LinearLoss::LeastSquares, l2, intercept, memory_budget, seed, ..Self::default() };
        let mut raw = Raw { weights: Vec::new(), intercepts: Vec::new() };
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
