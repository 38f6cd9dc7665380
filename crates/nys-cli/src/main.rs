//! The `nys` command.

use clap::Parser;

/// Fits models on tables, trains networks on pictures, and applies both.
#[derive(Parser)]
#[command(name = "nys", version)]
struct Line {
    #[command(subcommand)]
    command: nys_cli::Command,
}

fn main() -> std::process::ExitCode {
    nys_cli::output::exit_code(Line::parse().command.run())
}
