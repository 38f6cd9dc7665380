//! A report's headline numbers, as metrics under Burn's `Learner`.

use std::sync::Arc;

use burn::tensor::TensorReadError;
use burn::train::metric::state::{FormatOptions, NumericMetricState};
use burn::train::metric::{
    Metric, MetricAttributes, MetricMetadata, MetricName, Numeric, NumericAttributes, NumericEntry,
    SerializedEntry,
};

use super::report::gauges::Gauges;
use crate::optimizers::kron::optimizer::NysKron;

/// One of the [`StepFigures`](crate::StepFigures) of a whole model, for `SupervisedTraining::metric_train_numeric`.
///
/// Give the `Learner` the [`init`](NysKron::init) of the same [`NysKron`]. Each figure is measured anew once in 32
/// steps, after a quicker start, with no host synchronisation in the step.
///
/// ```
/// use nys_optim::{NysKronConfig, NysKronMetric};
///
/// let kron = NysKronConfig::new().build()?;
/// let metric = NysKronMetric::update_size(&kron);
/// let optim = kron.init();
/// # Ok::<(), nys_optim::Error>(())
/// ```
#[derive(Clone)]
pub struct NysKronMetric {
    name: MetricName,
    optimizer: NysKron,
    figure: Figure,
    state: NumericMetricState,
}

#[derive(Clone, Copy)]
enum Figure {
    Gauge(fn(&Gauges) -> f64),
    Ignored,
}

impl NysKronMetric {
    /// "Plain Adam Share": the share of the matrices' update that is plain Adam's.
    pub fn plain_share(optimizer: &NysKron) -> Self {
        Self::new("Plain Adam Share", optimizer, Figure::Gauge(Gauges::plain_share))
    }

    /// "Persistence": how much of the matrices' momentum comes back in the next gradient.
    pub fn persistence(optimizer: &NysKron) -> Self {
        Self::new("Persistence", optimizer, Figure::Gauge(|gauges| gauges.persistence().unwrap_or_default()))
    }

    /// "Cut Share": the share of the matrices' update, by its squared norm, that spectral clipping removes.
    pub fn cut_share(optimizer: &NysKron) -> Self {
        Self::new("Cut Share", optimizer, Figure::Gauge(Gauges::cut_share))
    }

    /// "Update Size": the update's norm over the weights'.
    pub fn update_size(optimizer: &NysKron) -> Self {
        Self::new("Update Size", optimizer, Figure::Gauge(|gauges| gauges.update_size().unwrap_or_default()))
    }

    /// "Ignored Gradients": [`NysKron::ignored_gradients`], which counts from the optimizer's making.
    pub fn ignored_gradients(optimizer: &NysKron) -> Self {
        Self::new("Ignored Gradients", optimizer, Figure::Ignored)
    }

    fn new(name: &str, optimizer: &NysKron, figure: Figure) -> Self {
        if matches!(figure, Figure::Gauge(_)) {
            optimizer.watch.turn_on();
        }
        Self {
            name: Arc::new(name.into()),
            optimizer: optimizer.clone(),
            figure,
            state: NumericMetricState::new(),
        }
    }

    fn format(&self) -> FormatOptions {
        FormatOptions::new(self.name()).precision(2)
    }
}

impl Metric for NysKronMetric {
    type Input = ();

    fn update(&mut self, _item: &(), _metadata: &MetricMetadata) -> Result<SerializedEntry, TensorReadError> {
        match self.figure {
            Figure::Gauge(of) => match self.optimizer.watch.read() {
                Ok(gauges) => self.state.update(of(&gauges), 1),
                Err(error) => log::warn!("NysKron cannot read its metric \"{}\": {error}", self.name),
            },
            Figure::Ignored => {
                // A count's value for an epoch is its last, and not its mean.
                self.state.reset();
                self.state.update(self.optimizer.ignored_gradients() as f64, 1);
            }
        }
        Ok(self.state.compute_update(self.format()))
    }

    fn compute(&mut self) -> Result<SerializedEntry, TensorReadError> {
        Ok(self.state.compute_final(self.format()))
    }

    fn clear(&mut self) {
        self.state.reset();
    }

    fn name(&self) -> MetricName {
        self.name.clone()
    }

    fn attributes(&self) -> MetricAttributes {
        NumericAttributes { unit: None, higher_is_better: false }.into()
    }
}

impl Numeric for NysKronMetric {
    fn value(&self) -> Option<NumericEntry> {
        Some(self.state.current_value())
    }

    fn running_value(&self) -> Option<NumericEntry> {
        Some(self.state.running_value())
    }

    fn final_value(&self) -> NumericEntry {
        self.state.final_value()
    }
}
