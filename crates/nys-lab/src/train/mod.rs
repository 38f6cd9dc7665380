//! Runs of a network with an optimizer.

mod checkpoint;
mod command;
mod kfac;
mod long_run;
pub(crate) mod run;
pub(crate) mod search;
mod step;
pub(crate) mod stepper;
pub(crate) mod task;
mod training;

pub use command::{Args, run};
pub use run::{Optimizer, Run};
pub use search::{Outcome, Search, StepCost};
pub use task::{Batch, Loader, Samples, Task};
pub use training::{Moment, Score, Trained};
