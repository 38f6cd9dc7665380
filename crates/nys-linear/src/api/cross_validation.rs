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
use crate::problem::features::sweep::Rows;
use crate::problem::mean_loss::{ModelWeights, Problem};
use crate::problem::task::Task;

/// The automatic strengths fall from the data's scale: this many in all, and this many in a factor of ten.
const STRENGTHS: usize = 20;
const STRENGTHS_A_DECADE: f64 = 2.0;
/// In that scale, a column counts for at most this many times the upper quartile. A huge one is as good as
/// unpenalised at any strength that suits the others.
const LARGEST_COLUMN: f64 = 100.0;
/// The automatic search ends after this many strengths in a row whose loss is clearly above the best.
const PATIENCE: usize = 2;
/// A loss is clearly above another by this share.
const CLEAR_RISE: f64 = 2e-3;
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

    /// Tries all of these strengths. Default: up to 20, half a decade apart, until the loss has clearly risen.
    #[must_use]
    pub fn with_strengths(self, strengths: Vec<f64>) -> Self {
        Self { strengths: Some(strengths), ..self }
    }

    /// The most trials that a run makes.
    pub fn most_trials(&self) -> usize {
        self.strengths.as_ref().map_or(STRENGTHS, Vec::len)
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
        let strengths =
            self.strengths.as_deref().map_or_else(|| automatic_strengths(&task.problem), strongest_first)?;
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
            for (fold, sequence) in sequences.iter_mut().enumerate() {
                let solution = sequence.solve(l2, &mut |_| ControlFlow::Continue(()))?;
                converged &= solution.report.stop == Some(Stop::Converged);
                let rows: Vec<usize> = (0..folds.len()).filter(|&row| folds[row] == Some(fold)).collect();
                held_out.add(&task, &rows, &solution.weights)?;
            }
            let HeldOut { loss, error, weight } = held_out;
            let trial = Trial { l2, loss: loss / weight, error: error / weight, converged };
            let is_stopped = observe(&trial).is_break();
            trials.push(trial);
            if is_stopped || self.strengths.is_none() && has_clearly_risen(&trials) {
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

fn has_clearly_risen(trials: &[Trial]) -> bool {
    let best = trials.iter().map(|trial| trial.loss).fold(f64::INFINITY, f64::min);
    trials.iter().rev().take_while(|trial| trial.loss > best * (1.0 + CLEAR_RISE)).count() >= PATIENCE
}

/// Strengths from one that lets the weights do little. Their scale is a row's mean squared length.
fn automatic_strengths(problem: &Problem) -> Result<Vec<f64>> {
    let (means, squares) = problem.features().moments()?;
    let variance =
        |(mean, square): (&f64, &f64)| if problem.intercept { square - mean * mean } else { *square };
    let mut variances: Vec<f64> = means.iter().zip(&squares).map(variance).filter(|&it| it > 0.0).collect();
    variances.sort_by(f64::total_cmp);
    let quartile = variances.get(variances.len().saturating_sub(1) * 3 / 4).copied().unwrap_or(1.0);
    let scale: f64 = variances.iter().map(|variance| variance.min(LARGEST_COLUMN * quartile)).sum();
    // From a power of ten, every other strength is a round number.
    let decade = if scale.is_normal() { scale.log10().round() } else { 0.0 };
    Ok((0..STRENGTHS).map(|step| 10f64.powf(decade - step as f64 / STRENGTHS_A_DECADE)).collect())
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
