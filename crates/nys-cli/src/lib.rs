//! The command `nys`. This library is here for `nys-lab`, which builds its studies on it.

// These macros panic if their pipe is closed. See `say`.
#![deny(clippy::print_stderr, clippy::print_stdout)]

pub mod backend;
pub mod data;
pub mod fit;
mod memory;
pub mod networks;
pub mod output;
pub mod paths;
pub mod pictures;
pub mod plot;
pub mod predict;
pub mod train;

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
