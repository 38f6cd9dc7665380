//! From the user's data to a [`Problem`], and from its solution to a model.

use std::sync::Arc;

use crate::api::config::LinearModelConfig;
use crate::api::dataset::Dataset;
use crate::api::error::{Error, Result};
use crate::api::model::LinearModel;
use crate::files::model_file::Contents;
use crate::problem::columns::Columns;
use crate::problem::features::matrix::Features;
use crate::problem::kernel::Kernel;
use crate::problem::labels::Labels;
use crate::problem::mean_loss::{ModelWeights, Problem};

/// A problem, and what a model needs beside its weights.
#[derive(Debug, Clone)]
pub(crate) struct Task {
    pub problem: Problem,
    /// The problem's features where the user keeps them, which may be on a GPU.
    pub features: Features,
    pub labels: Labels,
    columns: Columns,
    kernel: Option<Arc<Kernel>>,
}

impl Task {
    /// With `compact`, the problem has only the columns in use, if those are few.
    pub fn new(config: &LinearModelConfig, data: &Dataset, compact: bool) -> Result<Self> {
        config.validate()?;
        let labels = Labels::of(data.labels(), config.loss, config.positive.as_deref())?;
        let new_kernel = |gamma| Kernel::new(gamma, data.features(), config.memory_budget);
        let kernel = config.rbf_gamma.map(new_kernel).transpose()?;
        let (features, columns) = match &kernel {
            Some(kernel) => (kernel.features(data.features())?, Columns::all(kernel.centres.len())),
            None if compact => Columns::compact(data.features()),
            None => (data.features().clone(), Columns::all(data.features().columns())),
        };
        let (outputs, width) = (labels.outputs(config.loss), columns.count());
        if outputs * width > Features::MAX_COLUMNS {
            return Err(Error::Data(format!(
                "{outputs} classes of {width} weights are over the limit of {} weights",
                Features::MAX_COLUMNS
            )));
        }
        let problem = Problem {
            data: config.weigh(data)?.with_features(features.on_host()?),
            targets: Arc::new(labels.targets(data.labels(), config.loss)?),
            loss: config.loss,
            outputs,
            intercept: config.intercept,
        };
        Ok(Self { problem, features, labels, columns, kernel: kernel.map(Arc::new) })
    }

    /// The same features, with other targets or sample weights.
    pub fn with_problem(&self, problem: Problem) -> Self {
        Self { problem, ..self.clone() }
    }

    pub fn model(&self, ModelWeights { weights, intercepts }: ModelWeights) -> LinearModel {
        LinearModel::new(Contents {
            loss: self.problem.loss,
            labels: self.labels.clone(),
            weights,
            intercepts,
            kernel: self.kernel.as_deref().cloned(),
            columns: self.columns.clone(),
            zero_based: self.problem.data.zero_based,
        })
    }
}
