//! Data sets, reference models, baselines and plots behind the `nys-lab` command. Not published.

// These macros panic if their pipe is closed. See `output::say`.
#![deny(clippy::print_stderr, clippy::print_stdout)]

pub mod backend;
mod bars;
pub mod data;
pub mod fit;
pub mod lbfgs;
pub mod networks;
mod output;
pub mod paper;
mod paths;
pub mod pictures;
pub mod plot;
pub mod predict;
pub mod race;
pub mod results;
pub mod train;
