//! From the user's data to a [`Problem`].

use std::sync::Arc;

use crate::config::LinearModelConfig;
use crate::data::columns::Columns;
use crate::data::dataset::{Dataset, Origin};
use crate::data::features::matrix::Features;
use crate::data::features::scaling::Scaling;
use crate::data::labels::Labels;
use crate::error::{Error, Result};
use crate::kernel::landmarks::Landmarks;
use crate::kernel::rbf::Kernel;
use crate::objective::mean_loss::Problem;

/// A problem, and what a model needs beside its weights.
#[derive(Debug, Clone)]
pub(crate) struct Task {
    pub problem: Problem,
    /// The problem's features where the user keeps them, which may be on a GPU.
    pub features: Features,
    pub labels: Labels,
    pub columns: Columns,
    pub kernel: Option<Arc<Kernel>>,
    pub landmarks: Option<OnLandmarks>,
    /// If the problem's columns are standardised.
    pub scaling: Option<Arc<Scaling>>,
}

/// What a task on landmarks makes its features of.
#[derive(Debug, Clone)]
pub(crate) struct OnLandmarks {
    pub landmarks: Arc<Landmarks>,
    pub gamma: f64,
    /// The user's features, in host memory.
    source: Features,
}

impl Task {
    /// With `compact`, the problem has only the columns in use, if those are few.
    pub fn new(config: &LinearModelConfig, data: &Dataset, compact: bool) -> Result<Self> {
        config.validate()?;
        let labels = Labels::of(data.labels(), config.loss, config.positive.as_deref())?;
        check_labels(&labels, &data.origin)?;
        check_size(config, data.labels().len(), labels.outputs(config.loss))?;
        let landmarks = config.has_landmarks().then(|| OnLandmarks::new(config, data)).transpose()?;
        let new_kernel = |gamma| Kernel::new(gamma, data, config.standardize, config.memory_budget);
        let kernel = config.rbf_gamma.filter(|_| landmarks.is_none()).map(new_kernel).transpose()?;
        let (mut features, columns) = match (&kernel, &landmarks) {
            (Some(kernel), _) => (kernel.features(data.features())?, Columns::all(kernel.centres.len())),
            (_, Some(own)) => (own.features(None, config)?, Columns::all(own.landmarks.count())),
            _ if compact => Columns::compact(data.features()),
            _ => (data.features().clone(), Columns::all(data.features().columns())),
        };
        let (outputs, width) = (labels.outputs(config.loss), columns.count());
        if outputs * width > Features::MAX_COLUMNS {
            return Err(Error::Data(format!(
                "{outputs} classes of {width} weights are over the limit of {} weights",
                Features::MAX_COLUMNS
            )));
        }
        let mut scaling = None;
        if config.standardize && kernel.is_none() && landmarks.is_none() {
            let on_host = features.on_host()?;
            let found = Scaling::of(&on_host, |row| data.sample_weight(row), config.intercept)?;
            features = found.apply(&on_host)?;
            scaling = Some(Arc::new(found));
        }
        let problem = Problem {
            data: config.weigh(data)?.with_features(features.on_host()?),
            targets: Arc::new(labels.targets(data.labels(), config.loss)?),
            loss: config.loss,
            outputs,
            intercept: config.intercept,
        };
        Ok(Self { problem, features, labels, columns, kernel: kernel.map(Arc::new), landmarks, scaling })
    }

    /// This task on landmarks at another width: on all its rows, or on some `rows`.
    pub fn with_gamma(&self, gamma: f64, rows: Option<&[usize]>, config: &LinearModelConfig) -> Result<Self> {
        let Some(own) = self.landmarks.clone().map(|own| OnLandmarks { gamma, ..own }) else {
            return Ok(self.clone());
        };
        let (features, whole) = (own.features(rows.map(Vec::from), config)?, &self.problem);
        let mut problem = Problem { data: whole.data.with_features(features.clone()), ..whole.clone() };
        if let Some(rows) = rows {
            let picked = |of: &dyn Fn(usize) -> f64| rows.iter().map(|&row| of(row)).collect::<Vec<f64>>();
            let data = Dataset::new(features.clone(), picked(&|row| whole.data.labels()[row]))?;
            problem.data = data.with_sample_weights(&picked(&|row| whole.data.sample_weight(row)))?;
            problem.targets = Arc::new(picked(&|row| whole.targets[row]));
        }
        Ok(Self { problem, features, landmarks: Some(own), ..self.clone() })
    }

    /// The same features, with other targets or sample weights.
    pub fn with_problem(&self, problem: Problem) -> Self {
        Self { problem, ..self.clone() }
    }
}

impl OnLandmarks {
    /// Without a width in `config`, it has the usual one.
    fn new(config: &LinearModelConfig, data: &Dataset) -> Result<Self> {
        let source = data.features().on_host()?;
        let landmarks = Arc::new(Landmarks::pick(config, &data.with_features(source.clone()))?);
        Ok(Self { gamma: config.rbf_gamma.unwrap_or_else(|| landmarks.usual_gamma()), landmarks, source })
    }

    fn features(&self, rows: Option<Vec<usize>>, config: &LinearModelConfig) -> Result<Features> {
        self.landmarks.features(self.gamma, &self.source, rows, config.memory_budget)
    }
}

/// Fails if softmax's scores for so many `rows` and `outputs` would pass the budget, or the default one if that is more.
fn check_size(config: &LinearModelConfig, rows: usize, outputs: usize) -> Result<()> {
    /// Solvers hold up to this for each score, in copies, slopes and samples.
    const BYTES_A_SCORE: u64 = 64;
    let needed = BYTES_A_SCORE * rows as u64 * outputs as u64;
    let budget = config.memory_budget.max(LinearModelConfig::default().memory_budget);
    if outputs > 1 && needed > budget {
        return Err(Error::Data(format!(
            "{rows} rows of {outputs} classes need {needed} bytes, over the budget of {budget}: \
             use fewer rows or classes, or raise `memory_budget`"
        )));
    }
    Ok(())
}

/// Fails if these `labels` would not be those of the file.
fn check_labels(labels: &Labels, origin: &Origin) -> Result<()> {
    let is_regression = *labels == Labels::Values;
    if let Some(label) = origin.rounded_label.as_ref().filter(|_| !is_regression) {
        return Err(Error::Labels(format!(
            "the label {label} has more digits than a model keeps, and would come back changed: use shorter labels, or a table"
        )));
    }
    if let Some(table) = origin.encoding.as_ref().filter(|table| is_regression && table.has_text_classes) {
        return Err(Error::Labels(format!(
            "the column {:?} holds texts, and least squares needs numbers",
            table.target
        )));
    }
    Ok(())
}
