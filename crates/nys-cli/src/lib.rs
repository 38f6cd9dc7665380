//! The command `nys`. This library is here for `nys-lab`, which builds its studies on it.

// These macros panic if their pipe is closed. See `say`.
#![deny(clippy::print_stderr, clippy::print_stdout)]

pub mod backend;
mod idx;
mod linear;
mod memory;
mod network;
mod options;
pub mod predict;

pub use linear::fit;
pub use network::train;

// Only `nys-lab` needs the modules below, so the docs leave them out. `scripts/check-signatures` sees them by this `cfg`.
#[cfg_attr(not(nys_all_docs), doc(hidden))]
pub mod output;
#[cfg_attr(not(nys_all_docs), doc(hidden))]
pub mod paths;
#[cfg_attr(not(nys_all_docs), doc(hidden))]
pub mod plot;
#[cfg_attr(not(nys_all_docs), doc(hidden))]
pub use network::{architectures as networks, pictures};

/// Reading the data files that the commands take.
#[cfg_attr(not(nys_all_docs), doc(hidden))]
pub mod data {
    pub use crate::idx::{Images, Split, holds_images};
    pub use crate::linear::read::read_linear;
    pub use crate::network::samples::{Batch, Loader, Samples};
    pub use crate::network::task::Task;
}

/// What `nys` can do.
#[derive(Debug, clap::Subcommand)]
#[non_exhaustive]
#[allow(clippy::large_enum_variant, reason = "a program has one")]
pub enum Command {
    /// Fits a linear or kernel model.
    Fit(fit::Args),
    /// Applies a saved linear model to data, or a trained network to pictures.
    Predict(predict::Args),
    /// Trains a network.
    Train(train::Args),
}

impl Command {
    /// Runs it.
    pub fn run(&self) -> anyhow::Result<()> {
        match self {
            Self::Fit(args) => fit::run(args),
            Self::Predict(args) => predict::run(args),
            Self::Train(args) => train::run(args),
        }
    }
}
