//! What `NysNewtonCg` remembers between steps.

use nys_core::{Result, Space};
use serde::{Deserialize, Serialize};

use crate::tuning::sketch_tuner::SketchTuner;
use crate::whole_model::progress::Progress;
use crate::whole_model::record::Record;
use crate::whole_model::store::State;

#[derive(Debug, Clone, Default)]
pub(crate) struct NewtonState {
    pub(super) tuner: SketchTuner,
    pub(super) counters: Counters,
}

/// Records store these under their field names.
#[derive(Debug, Clone, Default, Serialize, Deserialize)]
pub(super) struct Counters {
    pub steps: usize,
    pub since_refresh: usize,
    /// Iterations of the last solve.
    pub iterations: usize,
    /// Its iterations for each factor of e in the residual.
    #[serde(rename = "pace")]
    pub iterations_per_e: f64,
    /// The gradient's norm at the first step.
    #[serde(rename = "first_slope")]
    pub first_gradient_norm: Option<f64>,
    /// Levenberg and Marquardt's shift, over the gradient's norm.
    #[serde(rename = "caution")]
    pub relative_shift: Option<f64>,
    pub progress: Progress,
}

impl Counters {
    /// Forgets what holds for one objective alone.
    pub fn restart(&mut self) {
        self.steps = 0;
        self.first_gradient_norm = None;
        self.progress = Progress::default();
    }
}

impl State for NewtonState {
    const NAME: &'static str = "NysNewtonCg";

    fn save(&self, record: &mut Record) -> Result<()> {
        self.tuner.save(record)?;
        record.put("counters", &self.counters)
    }

    fn load(record: &Record, space: &Space) -> Result<Self> {
        Ok(Self { tuner: SketchTuner::load(record, space)?, counters: record.get("counters")? })
    }
}
