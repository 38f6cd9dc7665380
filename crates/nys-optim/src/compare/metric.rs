//! A curve from a validation metric of Burn's `Learner`.

use std::sync::Arc;

use burn::tensor::TensorReadError;
use burn::train::LearningResult;
use burn::train::metric::{
    Metric, MetricAttributes, MetricMetadata, MetricName, Numeric, NumericEntry, SerializedEntry,
};
use nys_core::internal::threads::lock;

use super::run::TrainingResult;
use super::trial::{Recorder, Trial};

impl Trial<'_> {
    /// `metric`, for `SupervisedTraining::metric_valid_numeric`. Its value after each epoch is [`record`](Self::record)ed.
    /// One that is better when higher, such as an accuracy, is recorded with a minus sign.
    pub fn watch<M: Metric + Numeric>(&self, metric: M) -> WatchedMetric<M> {
        lock(&self.recorder.curve).counts_epochs = true;
        WatchedMetric { metric, recorder: self.recorder.clone(), epochs: 0 }
    }
}

/// What [`Trial::watch`] returns. Its name is the metric's, after the word "Compared".
#[derive(Debug, Clone)]
pub struct WatchedMetric<M> {
    metric: M,
    recorder: Recorder,
    epochs: usize,
}

impl<M: Metric + Numeric> Metric for WatchedMetric<M> {
    type Input = M::Input;

    fn name(&self) -> MetricName {
        Arc::new(format!("Compared {}", self.metric.name()))
    }

    fn attributes(&self) -> MetricAttributes {
        self.metric.attributes()
    }

    fn update(
        &mut self,
        item: &M::Input,
        metadata: &MetricMetadata,
    ) -> Result<SerializedEntry, TensorReadError> {
        self.metric.update(item, metadata)
    }

    /// The `Learner` calls this once, at the end of each epoch.
    fn compute(&mut self) -> Result<SerializedEntry, TensorReadError> {
        self.epochs += 1;
        let entry = self.metric.compute()?;
        let rises =
            matches!(self.attributes(), MetricAttributes::Numeric(numeric) if numeric.higher_is_better);
        let value = self.metric.final_value().current();
        self.recorder.record(self.epochs, if rises { -value } else { value });
        Ok(entry)
    }

    fn clear(&mut self) {
        self.metric.clear();
    }
}

impl<M: Numeric> Numeric for WatchedMetric<M> {
    fn value(&self) -> Option<NumericEntry> {
        self.metric.value()
    }

    fn running_value(&self) -> Option<NumericEntry> {
        self.metric.running_value()
    }

    fn final_value(&self) -> NumericEntry {
        self.metric.final_value()
    }
}

impl<M> TrainingResult for LearningResult<M> {
    fn into_result(self) -> Result<(), String> {
        self.error.map_or(Ok(()), |error| Err(error.to_string()))
    }
}
