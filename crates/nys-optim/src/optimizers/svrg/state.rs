//! What `NysSvrg` remembers between calls.

use burn::tensor::Tensor;
use nys_core::{Result, Space};
use serde::{Deserialize, Serialize};

use crate::tuning::sketch_tuner::SketchTuner;
use crate::tuning::step::Halvings;
use crate::whole_model::objective::Objective;
use crate::whole_model::penalised::{PenalisedObjective, Point};
use crate::whole_model::progress::Progress;
use crate::whole_model::record::Record;
use crate::whole_model::store::State;
use crate::whole_model::stream::Stream;

#[derive(Debug, Clone, Default)]
pub(crate) struct SvrgState {
    pub(super) tuner: SketchTuner,
    pub(super) snapshot: Option<Point>,
    /// The weights that the last call returned, `[dim]`.
    pub(super) current: Option<Tensor<1>>,
    /// The next snapshot so far, `[dim]`: one iterate, or the sum of several.
    pub(super) candidate: Option<Tensor<1>>,
    pub(super) counters: Counters,
}

/// Records store these under their field names.
#[derive(Debug, Clone, Default, Serialize, Deserialize)]
pub(super) struct Counters {
    pub epochs: usize,
    pub since_refresh: usize,
    /// Steps so far in this epoch.
    pub position: usize,
    /// Samples so far in this epoch.
    pub samples: usize,
    /// Iterates in the candidate.
    pub summed: usize,
    pub smoothness: f64,
    pub halvings: Halvings,
    /// Whether the last epoch left much of the gradient.
    pub slow: bool,
    pub progress: Progress,
}

/// Why a snapshot is taken. Each reason has dropout masks of its own.
#[derive(Clone, Copy)]
pub(super) enum Reason {
    NewWeights = 0,
    EndOfEpoch = 1,
    SecondLook = 2,
}

impl Counters {
    /// A snapshot at `weights`, with this epoch's seeds.
    pub fn snapshot<O: Objective>(
        &self,
        problem: &PenalisedObjective<O>,
        weights: &Tensor<1>,
        reason: Reason,
    ) -> Result<Point> {
        let masks = problem.seed(Stream::SnapshotMasks, self.epochs).child(reason as u64);
        problem.snapshot(weights, problem.seed(Stream::FullPass, self.epochs), masks)
    }
}

impl State for SvrgState {
    const NAME: &'static str = "NysSvrg";

    fn save(&self, record: &mut Record) -> Result<()> {
        self.tuner.save(record)?;
        record.put("counters", &self.counters)?;
        let snapshot = self.snapshot.as_ref();
        record.put("snapshot", &snapshot.map(|point| (point.loss, point.gradient_norm)))?;
        record.put_tensor("snapshot.weights", snapshot.map(|point| &point.weights))?;
        record.put_tensor("snapshot.gradient", snapshot.map(|point| &point.gradient))?;
        record.put_tensor("current", self.current.as_ref())?;
        record.put_tensor("candidate", self.candidate.as_ref())
    }

    fn load(record: &Record, space: &Space) -> Result<Self> {
        let vectors =
            record.vector("snapshot.weights", space)?.zip(record.vector("snapshot.gradient", space)?);
        let snapshot = vectors.zip(record.get::<Option<(f64, f64)>>("snapshot")?);
        Ok(Self {
            tuner: SketchTuner::load(record, space)?,
            snapshot: snapshot.map(|((weights, gradient), (loss, gradient_norm))| Point {
                weights,
                loss,
                gradient,
                gradient_norm,
            }),
            current: record.vector("current", space)?,
            candidate: record.vector("candidate", space)?,
            counters: record.get("counters")?,
        })
    }
}
