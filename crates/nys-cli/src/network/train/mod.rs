//! Runs of a network with an optimizer.

mod any_stepper;
mod command;
mod constant_rate;
pub(crate) mod folder;
mod in_memory;
mod kfac;
mod on_files;
mod schedule;
mod score;
mod settings;
mod step;
mod training_loop;

pub use command::{Args, run};
pub use in_memory::{Score, Trained, train_in_turns};
pub use schedule::Schedule;
pub use settings::{Optimizer, Run};
pub use step::{Learns, Step, Stepper, muon_for, muon_with_decay};
pub use training_loop::{Moment, Stream, Training, take_turns};
