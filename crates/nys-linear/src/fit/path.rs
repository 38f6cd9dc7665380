//! Fitting a model, at one regularisation strength or at many.

use std::ops::ControlFlow;
use std::sync::Arc;

use burn::tensor::Device;
use nys_core::internal::checks::{check_count, check_size};
use nys_optim::Report;

use crate::config::{LinearModelConfig, Solver};
use crate::data::dataset::Dataset;
use crate::error::{Error, Result};
use crate::fit::advice::advice;
use crate::fit::kernel_search::with_best_width;
use crate::loss::LinearLoss;
use crate::model::linear_model::LinearModel;
use crate::objective::mean_loss::{ModelWeights, Problem};
use crate::objective::task::Task;
use crate::solvers::optimizers::linear_objective::LinearObjective;
use crate::solvers::sequence::{Sequence, Solution};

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
    /// The regularisation strength.
    pub l2: f64,
    /// Why the fit did not converge, and what to do; or what is odd about one that did.
    pub advice: Option<&'static str>,
}

impl LinearModelConfig {
    /// The objective alone, for an optimizer that you configure yourself. Give that the regularisation strength.
    pub fn objective(&self, data: &Dataset, device: &Device) -> Result<LinearObjective> {
        if self.has_landmarks() {
            return Err(Error::Solver("a kernel on landmarks has a solver of its own"));
        }
        LinearObjective::new(self, Task::new(self, data, false)?, device)
    }

    /// Fits a model to `data`. If `device` is a GPU, dense f32 data and its sketch live there.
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
        let task = with_best_width(self, Task::new(self, data, true)?, &[self.l2], device)?;
        let solution = self.sequence(&task, self.l2, device)?.solve(self.l2, &mut observe)?;
        self.finish(&task, self.l2, solution, device)
    }

    /// A fit at each of `strengths`, strongest first, in place of this config's regularisation strength. They share their
    /// sketches, and each starts from those before, which is much faster than fitting each alone. `observe` sees
    /// each fit, and may end the path.
    ///
    /// ```
    /// use std::ops::ControlFlow;
    /// use nys_linear::{Dataset, Features, LinearModelConfig};
    ///
    /// let data = Dataset::new(Features::dense(vec![-1.0, 0.5, -0.2, 2.0], 1)?, vec![0.0, 0.0, 1.0, 1.0])?;
    /// let fits = LinearModelConfig::new().fit_path(&data, &[1.0, 0.1, 0.01], &Default::default(), |_| ControlFlow::Continue(()))?;
    /// assert!(fits[0].model.weights()[0] < fits[2].model.weights()[0]);
    /// # Ok::<(), nys_linear::Error>(())
    /// ```
    pub fn fit_path(
        &self,
        data: &Dataset,
        strengths: &[f64],
        device: &Device,
        mut observe: impl FnMut(&Fit) -> ControlFlow<()>,
    ) -> Result<Vec<Fit>> {
        let strengths = strongest_first(strengths)?;
        let task = with_best_width(self, Task::new(self, data, true)?, &strengths, device)?;
        let (mut sequence, mut fits) = (self.sequence(&task, strengths[0], device)?, Vec::new());
        for l2 in strengths {
            let solution = sequence.solve(l2, &mut |_| ControlFlow::Continue(()))?;
            let fit = self.finish(&task, l2, solution, device)?;
            let is_stopped = observe(&fit).is_break();
            fits.push(fit);
            if is_stopped {
                break;
            }
        }
        Ok(fits)
    }

    /// Fits of `task` whose first is at `l2`.
    pub(crate) fn sequence<'a>(
        &'a self,
        task: &'a Task,
        l2: f64,
        device: &'a Device,
    ) -> Result<Sequence<'a>> {
        let start = if self.least_squares_start {
            self.least_squares(task, l2, device)?
        } else {
            task.problem.zeros()
        };
        Ok(Sequence::new(self, task, device, start))
    }

    pub(crate) fn finish(&self, task: &Task, l2: f64, solution: Solution, device: &Device) -> Result<Fit> {
        let advice = advice(self, task, l2, &solution, device)?;
        let Solution { weights, report, solver, batch_size } = solution;
        Ok(Fit { model: task.model(weights), report, solver, batch_size, l2, advice })
    }

    /// Weights that fit each output's targets in the least-squares sense, at the same penalty.
    fn least_squares(&self, task: &Task, l2: f64, device: &Device) -> Result<ModelWeights> {
        let Self { intercept, memory_budget, seed, .. } = *self;
        let loss = LinearLoss::LeastSquares;
        let config = Self { loss, intercept, memory_budget, seed, ..Self::default() };
        let mut all = ModelWeights { weights: Vec::new(), intercepts: Vec::new() };
        for output in 0..task.problem.outputs {
            let target = |&target: &f64| match self.loss {
                LinearLoss::Softmax => f64::from(target == output as f64),
                _ => target,
            };
            let targets = Arc::new(task.problem.targets.iter().map(target).collect());
            let own = task.with_problem(Problem { targets, loss, outputs: 1, ..task.problem.clone() });
            let found =
                config.sequence(&own, l2, device)?.solve(l2, &mut |_| ControlFlow::Continue(()))?.weights;
            all.weights.extend(found.weights);
            all.intercepts.extend(found.intercepts);
        }
        all.centre_outputs();
        Ok(all)
    }
}

/// These regularisation strengths, falling. There must be at least one.
pub(crate) fn strongest_first(strengths: &[f64]) -> Result<Vec<f64>> {
    check_count("strengths", strengths.len())?;
    strengths.iter().try_for_each(|&l2| check_size("l2", l2))?;
    let mut sorted = strengths.to_vec();
    sorted.sort_by(|a, b| b.total_cmp(a));
    Ok(sorted)
}
