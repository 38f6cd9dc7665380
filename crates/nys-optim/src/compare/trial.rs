//! What the user's function is asked to do in one run, and the curve that it records.

use std::fmt;
use std::sync::{Arc, Mutex};
use std::time::Instant;

use burn::optim::ModuleOptimizer;
use nys_core::internal::threads::lock;

use super::contender::{Contender, OptimizerSettings};
use super::run::CurvePoint;

/// One run that a [`Compare`](crate::Compare) asks for.
///
/// This function leaves vectors and embeddings without weight decay, for both optimizers:
///
/// ```
/// use burn::{nn::Linear, optim::ModuleOptimizer};
/// use nys_optim::{OptimizerSettings, Trial, vectors_and_embeddings};
///
/// fn optimizer(trial: &Trial, model: &Linear) -> nys_optim::Result<ModuleOptimizer> {
///     Ok(match trial.settings {
///         OptimizerSettings::AdamW(config) => {
///             let undecayed = config.clone().with_weight_decay(0.0).build();
///             config.init().with_group(vectors_and_embeddings(model), undecayed, None)
///         }
///         OptimizerSettings::NysKron(config) => config.init_decaying_matrices(model)?,
///         _ => trial.optimizer(),
///     })
/// }
/// ```
#[non_exhaustive]
pub struct Trial<'a> {
    /// The optimizer's name.
    pub name: &'a str,
    /// Its settings.
    pub settings: &'a OptimizerSettings,
    /// The peak of the schedule, or the constant learning rate.
    pub learning_rate: f64,
    /// The run's length, in the unit that [`Compare::new`](crate::Compare::new) got.
    pub steps: usize,
    /// For the first weights and the order of the data.
    pub seed: u64,
    init: &'a dyn Fn() -> ModuleOptimizer,
    pub(super) recorder: Recorder,
}

impl<'a> Trial<'a> {
    /// Its clock starts now.
    pub(super) fn new(contender: &'a Contender, learning_rate: f64, steps: usize, seed: u64) -> Self {
        let Contender { name, settings, init } = contender;
        let recorder = Recorder { start: Instant::now(), curve: Arc::default() };
        Self { name, settings, learning_rate, steps, seed, init, recorder }
    }

    /// A new optimizer with these settings.
    pub fn optimizer(&self) -> ModuleOptimizer {
        (self.init)()
    }

    /// Notes the validation `loss` after so many `steps`, for [`run_curves`](crate::Compare::run_curves). Ten such
    /// points in a full run are enough.
    pub fn record(&self, steps: usize, loss: impl Into<f64>) {
        self.recorder.record(steps, loss.into());
    }

    /// The lowest loss that was recorded, which is infinite if none was finite.
    pub(super) fn lowest_loss(&self) -> Result<f64, String> {
        let curve = lock(&self.recorder.curve);
        if curve.last_steps == 0 {
            return Err(
                "it recorded no loss: call `Trial::record`, or give the `Learner` `Trial::watch`".into()
            );
        }
        if !curve.points.is_sorted_by_key(|point| point.steps) {
            return Err("the steps that it recorded go down: count them from the start of the run".into());
        }
        Ok(curve.points.iter().map(|point| point.loss).fold(f64::INFINITY, f64::min))
    }
}

impl fmt::Debug for Trial<'_> {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        let Self { name, learning_rate, steps, seed, .. } = self;
        write!(f, "Trial({name}, learning rate {learning_rate}, {steps} steps, seed {seed})")
    }
}

/// Takes a run's losses, from any thread.
#[derive(Debug, Clone)]
pub(super) struct Recorder {
    pub start: Instant,
    pub curve: Arc<Mutex<Curve>>,
}

#[derive(Debug, Default)]
pub(super) struct Curve {
    /// Those with a finite loss.
    pub points: Vec<CurvePoint>,
    /// The steps of the last loss, finite or not.
    pub last_steps: usize,
    pub counts_epochs: bool,
}

impl Recorder {
    pub fn record(&self, steps: usize, loss: f64) {
        let (mut curve, seconds) = (lock(&self.curve), self.start.elapsed().as_secs_f64());
        curve.last_steps = steps;
        curve.points.extend(loss.is_finite().then_some(CurvePoint { steps, seconds, loss }));
    }
}
