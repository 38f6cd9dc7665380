//! Choosing the l2 strength by cross-validation.

use std::ops::ControlFlow;

use burn::tensor::Device;
use nys_core::Seed;
use nys_core::internal::checks::check_setting;
use nys_optim::Stop;

use crate::api::config::LinearModelConfig;
use crate::api::dataset::Dataset;
use crate::api::error::{Error, Result};
use crate::api::fit::{Fit, strongest_first};
use crate::api::folds::assign_folds;
use crate::api::strengths::{MOST_STRENGTHS, Scales};
use crate::problem::features::sweep::Rows;
use crate::problem::mean_loss::{ModelWeights, Problem};
use crate::problem::task::Task;

/// A fold is fitted to this gap, unless the config's is looser. Its held-out loss is far noisier.
const FOLD_TOLERANCE: f64 = 1e-4;

/// Fits on all folds of the data but one, for each fold and l2 strength, and picks the strength with the lowest
/// loss on the rows held out. Folds have each class in proportion, and follow the config's seed.
///
/// ```
/// use std::ops::ControlFlow;
/// use nys_linear::{CrossValidation, Dataset, Features, LinearModelConfig};
///
/// let values: Vec<f32> = (0..60).map(|row| (row % 7) as f32 - 3.0).collect();
/// let labels = (0..60).map(|row| f64::from(row % 7 + row % 3 > 4)).collect();
/// let data = Dataset::new(Features::dense(values, 1)?, labels)?;
/// let config = LinearModelConfig::new().with_intercept(true);
/// let chosen = CrossValidation::new().run(&config, &data, &Default::default(), |_| ControlFlow::Continue(()))?;
/// assert!(chosen.fit.l2 < 0.1 && chosen.fit.model.error(&data)? < 0.2);
/// # Ok::<(), nys_linear::Error>(())
/// ```
#[derive(Debug, Clone, PartialEq)]
pub struct CrossValidation {
    folds: usize,
    strengths: Option<Vec<f64>>,
}

/// How one strength did on the rows held out.
#[derive(Debug, Clone, PartialEq)]
#[non_exhaustive]
pub struct Trial {
    /// The l2 strength.
    pub l2: f64,
    /// The mean loss, without the penalty.
    pub loss: f64,
    /// The share of rows misclassified or, for regression, the mean squared error.
    pub error: f64,
    /// Whether every fold's fit converged.
    pub converged: bool,
    /// The most strengths that the search will still try.
    pub remaining: usize,
}

/// The result of a [`CrossValidation`].
#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct Selection {
    /// The fit to all the data, at the best strength.
    pub fit: Fit,
    /// The strengths that were tried, strongest first.
    pub trials: Vec<Trial>,
}

impl Default for CrossValidation {
    fn default() -> Self {
        Self { folds: 5, strengths: None }
    }
}

impl CrossValidation {
    /// Five folds, and strengths that suit the data's scale.
    pub fn new() -> Self {
        Self::default()
    }

    /// Uses this many folds, at least 2.
    #[must_use]
    pub fn with_folds(self, folds: usize) -> Self {
        Self { folds, ..self }
    }

    /// Tries all of these strengths. Default: half a decade apart, over as many decades as the columns' scales need.
    #[must_use]
    pub fn with_strengths(self, strengths: Vec<f64>) -> Self {
        Self { strengths: Some(strengths), ..self }
    }

    /// The most trials that a run makes.
    pub fn most_trials(&self) -> usize {
        self.strengths.as_ref().map_or(MOST_STRENGTHS, Vec::len)
    }

    /// Names the first invalid setting. A run checks this too.
    pub fn validate(&self) -> Result<()> {
        check_setting("folds", self.folds as f64, self.folds >= 2, "at least 2")?;
        self.strengths.iter().try_for_each(|strengths| strongest_first(strengths).map(drop))
    }

    /// Chooses a strength for `config`, and fits with it. `observe` sees each trial, and may end the search.
    pub fn run(
        &self,
        config: &LinearModelConfig,
        data: &Dataset,
        device: &Device,
        mut observe: impl FnMut(&Trial) -> ControlFlow<()>,
    ) -> Result<Selection> {
        self.validate()?;
        let task = Task::new(config, data, true)?;
        let scales = Scales::of(&task.problem)?;
        let strengths = self.strengths.as_deref().map_or_else(|| Ok(scales.strengths()), strongest_first)?;
        let folds = assign_folds(&task, self.folds, Seed::new(config.seed))?;
        let without = |fold: usize| {
            let data = task.problem.data.reweighted(|row| f64::from(folds[row] != Some(fold)))?;
            Ok(task.with_problem(Problem { data, ..task.problem.clone() }))
        };
        let tasks = (0..self.folds).map(without).collect::<Result<Vec<Task>>>()?;
        let loose = config.clone().with_tolerance(config.tolerance.max(FOLD_TOLERANCE));
        let sequences = tasks.iter().map(|task| loose.sequence(task, strengths[0], device));
        let mut sequences = sequences.collect::<Result<Vec<_>>>()?;

        let mut trials: Vec<Trial> = Vec::new();
        for &l2 in &strengths {
            let (mut held_out, mut converged) = (HeldOut::default(), true);
            let mut last_fit = task.problem.zeros();
            for (fold, sequence) in sequences.iter_mut().enumerate() {
                let solution = sequence.solve(l2, &mut |_| ControlFlow::Continue(()))?;
                converged &= solution.report.stop == Some(Stop::Converged);
                let rows: Vec<usize> = (0..folds.len()).filter(|&row| folds[row] == Some(fold)).collect();
                held_out.add(&task, &rows, &solution.weights)?;
                last_fit = solution.weights;
            }
            let HeldOut { loss, error, weight } = held_out;
            let remaining = strengths.len() - trials.len() - 1;
            let trial = Trial { l2, loss: loss / weight, error: error / weight, converged, remaining };
            let is_stopped = observe(&trial).is_break();
            trials.push(trial);
            let losses: Vec<f64> = trials.iter().map(|trial| trial.loss).collect();
            let last_fold = &tasks[self.folds - 1].problem;
            if is_stopped
                || self.strengths.is_none() && scales.is_search_over(&losses, last_fold, last_fit)?
            {
                break;
            }
        }
        drop(sequences);
        let best =
            trials.iter().filter(|trial| trial.loss.is_finite()).min_by(|a, b| a.loss.total_cmp(&b.loss));
        let l2 =
            best.ok_or_else(|| Error::Data("no strength gave a finite loss on the rows held out".into()))?.l2;
        let solution = config.sequence(&task, l2, device)?.solve(l2, &mut |_| ControlFlow::Continue(()))?;
        Ok(Selection { fit: config.finish(&task, l2, solution, device)?, trials })
    }
}

/// Weighted sums over the rows held out.
#[derive(Default)]
struct HeldOut {
    loss: f64,
    error: f64,
    weight: f64,
}

impl HeldOut {
    fn add(&mut self, task: &Task, rows: &[usize], model: &ModelWeights) -> Result<()> {
        let problem = &task.problem;
        let mut scores = problem.features().scores_of(Rows::Listed(rows), &model.weights)?;
        let mut slopes = vec![0.0; problem.outputs];
        for (&row, scores) in rows.iter().zip(scores.chunks_mut(problem.outputs)) {
            scores.iter_mut().zip(&model.intercepts).for_each(|(score, intercept)| *score += intercept);
            let (share, target) = (problem.share(row), problem.targets[row]);
            self.error += share * task.labels.error(scores, target);
            self.loss += share * problem.loss.evaluate(scores, target, &mut slopes);
            self.weight += share;
        }
        Ok(())
    }
}
