//! Runs of a network with an optimizer.

mod command;
mod constant_rate;
pub(crate) mod folder;
mod in_memory;
mod kfac;
mod on_files;
mod run;
mod schedule;
mod score;
mod step;
mod stepper;
mod training;

pub use command::{Args, run};
pub use in_memory::{Score, Trained, train_in_turns};
pub use run::{Optimizer, Run};
pub use schedule::Schedule;
pub use step::{Learns, Step, Stepper, muon_for, muon_with_decay};
pub use training::{Moment, Stream, Training, take_turns};
