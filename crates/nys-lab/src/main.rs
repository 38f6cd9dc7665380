//! The `nys-lab` command.

use clap::Parser;

/// Reruns the benchmarks of nys, and has the commands of `nys` too.
#[derive(Parser)]
#[command(version)]
#[allow(clippy::large_enum_variant, reason = "a program has one")]
enum Command {
    #[command(flatten)]
    Nys(nys_cli::Command),
    /// Times NysKron against tuned AdamW, Muon and SOAP.
    Race(nys_lab::race::Args),
    /// Reruns the paper's experiments, with its baselines and plots.
    Paper(nys_lab::paper::Args),
    /// Times Burn's L-BFGS on logistic regression, for benches/linear.py.
    Lbfgs(nys_lab::lbfgs::Args),
}

fn main() -> std::process::ExitCode {
    nys_cli::output::exit_code(match Command::parse() {
        Command::Nys(command) => command.run(),
        Command::Race(args) => nys_lab::race::run(&args),
        Command::Paper(args) => nys_lab::paper::run(&args),
        Command::Lbfgs(args) => nys_lab::lbfgs::run(&args),
    })
}
