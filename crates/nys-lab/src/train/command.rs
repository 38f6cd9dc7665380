//! `nys-lab train`.

use std::path::PathBuf;

use anyhow::{Result, ensure};
use serde_json::json;

use super::run::{Optimizer, Run};
use super::task::Task;
use crate::backend::Backend;
use crate::fit::Preset;
use crate::networks::Architecture;
use crate::output::{name, peak_memory, print_summary};

/// The options of `nys-lab train`.
#[derive(Debug, clap::Args)]
#[command(allow_negative_numbers = true)]
pub struct Args {
    #[arg(value_enum)]
    model: Architecture,
    /// A folder of IDX or CIFAR files, a CIFAR .bin file, or for the transformer a text file
    #[arg(long)]
    data: PathBuf,
    #[arg(long, value_enum, default_value = "nys-kron")]
    optimizer: Optimizer,
    /// The peak rate, reached after 20 steps; for self-tuned nys-sgd, a multiple of its own step
    #[arg(long)]
    lr: Option<f64>,
    /// Steps, at the end of which the rate has fallen to zero
    #[arg(long, default_value_t = 1000)]
    steps: usize,
    /// Samples in a batch [default: 128; 16 for the transformer]
    #[arg(long)]
    batch_size: Option<usize>,
    /// The size of a resnet or an efficientnet
    #[arg(long, default_value = "small")]
    size: String,
    /// Stretch images to this side
    #[arg(long)]
    resolution: Option<usize>,
    /// For nys-sgd
    #[arg(long, value_enum)]
    preset: Option<Preset>,
    /// For nys-sgd and kfac
    #[arg(long)]
    damping: Option<f64>,
    /// For nys-kron and nys-sgd [default: they choose]
    #[arg(long)]
    rank: Option<usize>,
    /// Other fields of the config of nys-kron or nys-sgd, as a JSON object
    #[arg(long)]
    settings: Option<String>,
    /// The most samples in each final evaluation
    #[arg(long, default_value_t = 10_000)]
    eval_samples: usize,
    #[arg(long, default_value_t = 0)]
    seed: u64,
    #[arg(long, value_enum)]
    backend: Option<Backend>,
    /// Print one JSON object
    #[arg(long)]
    json: bool,
}

/// Runs the command.
pub fn run(args: &Args) -> Result<()> {
    use Optimizer::{Kfac, NysKron, NysSgd};
    for (flag, given, takers) in [
        ("preset", args.preset.is_some(), &[NysSgd][..]),
        ("damping", args.damping.is_some(), &[NysSgd, Kfac]),
        ("rank", args.rank.is_some(), &[NysSgd, NysKron]),
        ("settings", args.settings.is_some(), &[NysSgd, NysKron]),
    ] {
        ensure!(!given || takers.contains(&args.optimizer), "{} takes no --{flag}", name(&args.optimizer));
    }
    let defaults = Run::new(args.model, args.optimizer, args.steps);
    let run = Run {
        lr: args.lr.unwrap_or(if args.preset.is_some() { 0.01 } else { defaults.lr }),
        batch_size: args.batch_size.unwrap_or(defaults.batch_size),
        size: args.size.clone(),
        resolution: args.resolution,
        paper: args.preset.is_some(),
        damping: args.damping,
        rank: args.rank,
        settings: args.settings.clone(),
        eval_samples: args.eval_samples,
        seed: args.seed,
        ..defaults
    };
    let device = args.backend.unwrap_or_default().device()?;
    let task = Task::read(&args.data, args.model)?;
    let trained = run.train(&task, &device)?;
    let (train, test) =
        (run.evaluate(&trained, &task.train, &device), run.evaluate(&trained, &task.test, &device));
    if trained.diverged {
        eprintln!("the loss stopped being finite after {} steps: lower --lr", trained.history.len());
    }
    let summary = json!({
        "train_loss": train.loss,
        "test_loss": test.loss,
        "test_accuracy": test.accuracy,
        "steps": trained.history.len(),
        "train_seconds": trained.seconds(),
        "diverged": trained.diverged,
        "lr": run.lr,
        "parameters": burn::module::Module::num_params(&trained.network),
        "step_seconds": trained.step_seconds(false),
        "refresh_step_seconds": trained.step_seconds(true),
        "peak_memory_bytes": peak_memory(),
    });
    print_summary(&summary, args.json)
}
