//! One call of the user's function.

use std::fmt;
use std::panic::{AssertUnwindSafe, catch_unwind};

use serde::{Deserialize, Serialize};

use crate::table::rounded;

/// What the function that a [`Compare`](crate::Compare) calls may return: a validation loss as `f64` or `f32`, or
/// a `Result` of either.
pub trait ValidationLoss {
    /// The loss, or why there is none.
    fn into_loss(self) -> Result<f64, String>;
}

impl ValidationLoss for f64 {
    fn into_loss(self) -> Result<f64, String> {
        Ok(self)
    }
}

impl ValidationLoss for f32 {
    fn into_loss(self) -> Result<f64, String> {
        Ok(self.into())
    }
}

impl<L: ValidationLoss, E: fmt::Display> ValidationLoss for Result<L, E> {
    fn into_loss(self) -> Result<f64, String> {
        self.map_err(|error| format!("{error:#}"))?.into_loss()
    }
}

/// One run of a comparison, and how it ended. It prints as one line.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Run {
    /// The optimizer's name.
    pub optimizer: String,
    /// The peak rate.
    pub rate: f64,
    /// The run's length.
    pub steps: usize,
    /// Its seed.
    pub seed: u64,
    /// Its validation loss, or `None` if it diverged or failed.
    pub loss: Option<f64>,
    /// The error that it returned, or the message of its panic.
    pub failure: Option<String>,
    /// The time that the whole call took.
    pub seconds: f64,
}

impl Run {
    /// The loss, which is infinite if there is none.
    pub(super) fn score(&self) -> f64 {
        self.loss.unwrap_or(f64::INFINITY)
    }
}

impl fmt::Display for Run {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        let Self { optimizer, rate, steps, seed, seconds, .. } = self;
        write!(f, "{optimizer}, rate {rate}, {steps} steps, seed {seed}: ")?;
        match (self.loss, &self.failure) {
            (Some(loss), _) => write!(f, "loss {} in {} s", rounded(loss, 4), rounded(*seconds, 2)),
            (None, Some(failure)) => write!(f, "failed: {failure}"),
            (None, None) => write!(f, "diverged"),
        }
    }
}

/// What `train` returns. A panic is a failure too.
pub(super) fn loss_of<L: ValidationLoss>(train: impl FnOnce() -> L) -> Result<f64, String> {
    catch_unwind(AssertUnwindSafe(|| train().into_loss())).unwrap_or_else(|panic| {
        let message = panic.downcast_ref::<String>().map(String::as_str).or(panic.downcast_ref().copied());
        Err(format!("it panicked: {}", message.unwrap_or("no message")))
    })
}
