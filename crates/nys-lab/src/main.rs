//! The `nys-lab` command.

use std::io::Write;
use std::process::ExitCode;

use clap::Parser;

/// Fits and trains reference models with Nyström-curvature optimizers, and reruns their benchmarks.
#[derive(Parser)]
#[command(version)]
enum Command {
    /// Fits a linear or kernel model.
    Fit(nys_lab::fit::Args),
    /// Applies a saved linear model to data.
    Predict(nys_lab::predict::Args),
    /// Trains a network.
    Train(nys_lab::train::Args),
    /// Times NysKron against tuned AdamW, Muon and SOAP.
    Race(nys_lab::race::Args),
    /// Reruns the paper's experiments, with its baselines and plots.
    Paper(nys_lab::paper::Args),
    /// Times Burn's L-BFGS on logistic regression, for benches/linear.py.
    Lbfgs(nys_lab::lbfgs::Args),
}

fn main() -> ExitCode {
    let result = match Command::parse() {
        Command::Fit(args) => nys_lab::fit::run(&args),
        Command::Predict(args) => nys_lab::predict::run(&args),
        Command::Train(args) => nys_lab::train::run(&args),
        Command::Race(args) => nys_lab::race::run(&args),
        Command::Paper(args) => nys_lab::paper::run(&args),
        Command::Lbfgs(args) => nys_lab::lbfgs::run(&args),
    };
    match result {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            // Standard error may be a closed pipe, and the exit code still tells.
            let _ = writeln!(std::io::stderr(), "error: {error:#}");
            ExitCode::FAILURE
        }
    }
}
