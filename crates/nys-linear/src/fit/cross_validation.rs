//! Choosing the regularisation strength by cross-validation.

use std::ops::ControlFlow;

use burn::tensor::Device;
use nys_core::Seed;
use nys_core::internal::checks::check_setting;

use crate::config::LinearModelConfig;
use crate::data::dataset::Dataset;
use crate::error::Result;
use crate::fit::folds::{FOLD_TOLERANCE, FOLDS, HeldOut, Trial, assign_folds, best_of, without_fold};
use crate::fit::kernel_search::KernelSearch;
use crate::fit::path::{Fit, strongest_first};
use crate::fit::strengths::{MOST_STRENGTHS, Scales};
use crate::objective::task::Task;

/// Fits on all folds of the data but one, for each fold and regularisation strength, and picks the strength with the lowest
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

/// The result of a [`CrossValidation`].
#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct Selection {
    /// The fit to all the data, at the best strength.
    pub fit: Fit,
    /// The strengths that were tried, strongest first. For a kernel on landmarks, they are those at the chosen width.
    pub trials: Vec<Trial>,
}

impl Default for CrossValidation {
    fn default() -> Self {
        Self { folds: FOLDS, strengths: None }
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

    /// Chooses a strength for `config`, and fits with it. It chooses a kernel's width too, if `config` asks for that.
    /// `observe` sees each trial, and may end the search.
    pub fn run(
        &self,
        config: &LinearModelConfig,
        data: &Dataset,
        device: &Device,
        mut observe: impl FnMut(&Trial) -> ControlFlow<()>,
    ) -> Result<Selection> {
        self.validate()?;
        let task = Task::new(config, data, true)?;
        let (task, trials) = if config.has_landmarks() {
            let strengths = self.strengths.as_deref().map(strongest_first).transpose()?;
            KernelSearch::new(config, task, self.folds, device, &mut observe).run(strengths.as_deref())?
        } else {
            let trials = self.try_strengths(config, &task, device, observe)?;
            (task, trials)
        };
        let l2 = best_of(&trials)?.l2;
        let solution = config.sequence(&task, l2, device)?.solve(l2, &mut |_| ControlFlow::Continue(()))?;
        Ok(Selection { fit: config.finish(&task, l2, solution, device)?, trials })
    }

    fn try_strengths(
        &self,
        config: &LinearModelConfig,
        task: &Task,
        device: &Device,
        mut observe: impl FnMut(&Trial) -> ControlFlow<()>,
    ) -> Result<Vec<Trial>> {
        let scales = Scales::of(&task.problem)?;
        let strengths = self.strengths.as_deref().map_or_else(|| Ok(scales.strengths()), strongest_first)?;
        let folds = assign_folds(task, self.folds, Seed::new(config.seed))?;
        let tasks =
            (0..self.folds).map(|fold| without_fold(task, &folds, fold)).collect::<Result<Vec<Task>>>()?;
        let loose = config.clone().with_tolerance(config.tolerance.max(FOLD_TOLERANCE));
        let sequences = tasks.iter().map(|task| loose.sequence(task, strengths[0], device));
        let mut sequences = sequences.collect::<Result<Vec<_>>>()?;

        let mut trials: Vec<Trial> = Vec::new();
        for &l2 in &strengths {
            let (mut held_out, mut last_fit) = (HeldOut::default(), task.problem.zeros());
            for (fold, sequence) in sequences.iter_mut().enumerate() {
                let solution = sequence.solve(l2, &mut |_| ControlFlow::Continue(()))?;
                held_out.add(task, &folds, fold, &solution)?;
                last_fit = solution.weights;
            }
            let trial = held_out.trial(l2, strengths.len() - trials.len() - 1);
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
        Ok(trials)
    }
}
