//! The one training loop: for `train`, the race and the paper's networks.

use std::time::Instant;

use anyhow::Result;

use super::schedule::Schedule;
use super::step::{Step, Stepper};
use crate::network::samples::Batch;
use crate::output::progress_bar;

/// Steps in a turn: enough that a model is back in the cache for most of them.
const TURN: usize = 8;

/// A batch for each step, or `None` for a step whose samples could not be read.
pub type Stream<'a> = Box<dyn Iterator<Item = Result<Option<Batch>>> + 'a>;

/// One step of a run.
#[derive(Debug, Clone, Copy)]
pub struct Moment {
    /// Its batch's loss, or NaN if it had no batch.
    pub loss: f64,
    /// Its duration, with building the batch.
    pub seconds: f64,
    /// Whether it refreshed a whole-model curvature.
    pub refreshed: bool,
}

/// A run under way.
#[non_exhaustive]
pub struct Training<M, S> {
    /// The model so far.
    pub model: M,
    /// Its optimizer.
    pub stepper: S,
    /// How its learning rate changes.
    pub schedule: Schedule,
    peak_rate: f64,
    steps: usize,
    /// The steps so far, with those before a checkpoint that it resumed.
    pub done: usize,
    /// The steps that it took itself.
    pub history: Vec<Moment>,
    /// How long the last of those waited for its batch.
    pub waited: f64,
    /// Whether the loss stopped being finite, which ends the run.
    pub diverged: bool,
}

impl<M, S: Stepper<M>> Training<M, S> {
    /// A run of `steps`, whose rate rises to `peak_rate` and then falls to zero.
    pub fn new(model: M, stepper: S, peak_rate: f64, steps: usize) -> Self {
        let (schedule, history) = (Schedule::Decay, Vec::new());
        Self { model, stepper, schedule, peak_rate, steps, done: 0, history, waited: 0.0, diverged: false }
    }

    fn steps_left(&self) -> usize {
        if self.diverged { 0 } else { self.steps - self.done }
    }

    /// Steps until the `batches` or the run end. The time of `after_step` is not counted.
    pub fn advance(
        mut self,
        batches: impl Iterator<Item = Result<Option<Batch>>>,
        mut after_step: impl FnMut(&Self, Moment) -> Result<()>,
    ) -> Result<Self> {
        let mut clock = Instant::now();
        for batch in batches.take(self.steps_left()) {
            self.waited = clock.elapsed().as_secs_f64();
            let mut step = Step::NONE;
            if let Some(batch) = batch? {
                let rate = self.peak_rate * self.schedule.share(self.done, self.steps);
                (self.model, step) = self.stepper.take_step(rate, self.model, &batch)?;
                batch.inputs.device().sync()?;
                self.diverged = !step.loss.is_finite();
            }
            if self.diverged {
                break;
            }
            let moment =
                Moment { loss: step.loss, seconds: clock.elapsed().as_secs_f64(), refreshed: step.refreshed };
            self.done += 1;
            self.history.push(moment);
            after_step(&self, moment)?;
            clock = Instant::now();
        }
        Ok(self)
    }

    /// The time of the steps in its history.
    pub fn seconds(&self) -> f64 {
        self.history.iter().map(|moment| moment.seconds).sum()
    }
}

/// Finishes `all` on their endless `streams`. They take short turns, so that a changing load on the machine weighs on
/// all alike.
pub fn take_turns<M, S: Stepper<M>>(
    mut all: Vec<Training<M, S>>,
    streams: &mut [Stream],
) -> Result<Vec<Training<M, S>>> {
    let bar = progress_bar(all.iter().map(Training::steps_left).sum());
    let show = |_: &Training<M, S>, moment: Moment| {
        bar.inc(1);
        bar.set_message(format!("loss {:.3}", moment.loss));
        Ok(())
    };
    while all.iter().any(|training| training.steps_left() > 0) {
        let turns = all.into_iter().zip(&mut *streams);
        all = turns
            .map(|(training, batches)| training.advance(batches.take(TURN), show))
            .collect::<Result<_>>()?;
    }
    bar.finish_and_clear();
    Ok(all)
}
