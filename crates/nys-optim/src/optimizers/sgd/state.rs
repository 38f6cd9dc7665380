//! What `NysSgd` remembers between steps.

use burn::tensor::Tensor;
use nys_core::{Result, Space};
use serde::{Deserialize, Serialize};

use crate::tuning::sketch_tuner::SketchTuner;
use crate::tuning::step::Halvings;
use crate::whole_model::progress::Progress;
use crate::whole_model::record::Record;
use crate::whole_model::store::State;

#[derive(Debug, Clone, Default)]
pub(crate) struct SgdState {
    pub(super) tuner: SketchTuner,
    /// `[dim]`.
    pub(super) velocity: Option<Tensor<1>>,
    /// The weights at the start of the refresh interval or the pass, `[dim]`.
    pub(super) fallback: Option<Tensor<1>>,
    pub(super) counters: Counters,
    /// Whether this call tunes as `large_models` says. Each call sets it.
    pub(super) is_large: bool,
}

/// Records store these under their field names.
#[derive(Debug, Clone, Default, Serialize, Deserialize)]
pub(super) struct Counters {
    pub steps: usize,
    pub since_refresh: usize,
    pub passes: usize,
    pub smoothness: f64,
    pub halvings: Halvings,
    /// The sums of this interval's batch losses, and of their squares.
    pub sums: (f64, f64),
    /// The loss above which an interval or a pass is bad.
    pub limit: Option<f64>,
    pub progress: Progress,
}

impl State for SgdState {
    const NAME: &'static str = "NysSgd";

    fn save(&self, record: &mut Record) -> Result<()> {
        self.tuner.save(record)?;
        record.put("counters", &self.counters)?;
        record.put_tensor("velocity", self.velocity.as_ref())?;
        record.put_tensor("fallback", self.fallback.as_ref())
    }

    fn load(record: &Record, space: &Space) -> Result<Self> {
        Ok(Self {
            tuner: SketchTuner::load(record, space)?,
            velocity: record.vector("velocity", space)?,
            fallback: record.vector("fallback", space)?,
            counters: record.get("counters")?,
            is_large: false,
        })
    }
}
