//! The studies, baselines and benchmarks' helpers behind the `nys-lab` command. Not published.

// These macros panic if their pipe is closed. See `say`.
#![deny(clippy::print_stderr, clippy::print_stdout)]

mod bars;
mod known;
pub mod lbfgs;
pub mod paper;
pub mod race;
pub mod results;

pub use nys_cli::{backend, fit, networks, pictures, plot, predict};
use nys_cli::{output, paths};

/// Data files, and the public sets of the benchmarks.
pub mod data {
    pub use crate::known::{KnownSet, Optima};
    pub use nys_cli::data::{Images, Split, holds_images, read_linear};
}

/// Runs of a network with an optimizer, and searches over them.
pub mod train {
    pub use crate::paper::search::{Outcome, Search, StepCost};
    pub use nys_cli::data::{Batch, Loader, Samples, Task};
    pub use nys_cli::train::{Args, Moment, Optimizer, Run, Score, Trained, muon_for, run};
}
