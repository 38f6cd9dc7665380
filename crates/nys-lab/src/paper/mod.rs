//! `nys-lab paper`: the paper's experiments.

mod approximation;
mod args;
pub mod baselines;
mod convex;
mod networks;
pub(crate) mod search;
mod self_tuning;
mod spectrum;

use anyhow::Result;
use burn::tensor::Device;
use clap::ValueEnum;

pub use args::Args;

use crate::results::Results;
use args::Study;

/// Runs the command.
pub fn run(args: &Args) -> Result<()> {
    let (results, device): (_, Device) =
        (Results::open(&args.out)?, args.backend.unwrap_or_default().device()?);
    results.check(&[&args.train, &args.test])?;
    let all = if args.train.is_some() { &[Study::Convex] } else { Study::value_variants() };
    for study in if args.studies.is_empty() { all } else { &args.studies } {
        match study {
            Study::Convex => convex::run(args, &device, &results)?,
            Study::Approximation => approximation::run(args, &device, &results)?,
            Study::Networks => networks::run(args, &device, &results)?,
            Study::SelfTuning => self_tuning::run(args, &device, &results)?,
        }
    }
    Ok(())
}
