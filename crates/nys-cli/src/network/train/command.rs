//! `nys train`.

use std::num::NonZeroUsize;
use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Result, ensure};
use burn::tensor::Device;
use serde_json::{Value, json};

use super::constant_rate::{self, Ending};
use super::on_files::{self, Length, Options};
use super::settings::{Optimizer, Run};
use crate::backend::Backend;
use crate::linear::fit::Preset;
use crate::memory::peak_memory;
use crate::network::architectures::Architecture;
use crate::network::pictures::holds_class_folders;
use crate::network::task::Task;
use crate::output::{name, print_summary, say, say_classes, shown};

/// A run's length unless an option gives it: on data in memory, and on image files.
const STEPS: usize = 1000;
const EPOCHS: usize = 10;
/// Seconds between checkpoints within an epoch.
const CHECKPOINT_SECONDS: u64 = 600;
/// The most threads that decode pictures, unless `--workers` asks for more. Each holds up to 100 crops.
const MOST_WORKERS: usize = 16;

/// The options of `nys train`.
#[derive(Debug, clap::Args)]
#[command(allow_negative_numbers = true)]
pub struct Args {
    #[arg(value_enum)]
    model: Architecture,
    /// Image files in a folder for each class, a folder of IDX or CIFAR files, a CIFAR .bin file, or for the
    /// transformer a text file
    #[arg(long)]
    data: PathBuf,
    #[arg(long, value_enum, default_value = "nys-kron")]
    optimizer: Optimizer,
    /// The peak rate, reached after 20 steps; for self-tuned nys-sgd, a multiple of its own step
    #[arg(long)]
    lr: Option<f64>,
    /// Steps, at the end of which the rate has fallen to zero [default: 1000; for image files, 10 epochs]
    #[arg(long)]
    steps: Option<usize>,
    /// Passes over the training samples, in place of --steps
    #[arg(long, conflicts_with = "steps")]
    epochs: Option<NonZeroUsize>,
    /// Keep the learning rate constant after its warm-up, and give the average of the weights. Not for image files
    #[arg(long)]
    average: bool,
    /// Keep it constant, and stop once the loss on a held-out tenth has not fallen for so many epochs. In an epoch of
    /// over 500 steps, it is measured every 500. Not for image files
    #[arg(long)]
    patience: Option<NonZeroUsize>,
    /// Samples in a batch [default: 128; 16 for the transformer]
    #[arg(long)]
    batch_size: Option<usize>,
    /// The size of a resnet or an efficientnet
    #[arg(long, default_value = "small")]
    size: String,
    /// For a resnet on image files: published weights, which decide its size. A name on Hugging Face, such as
    /// timm/resnet18.a1_in1k, a safetensors file or its folder
    #[arg(long)]
    pretrained: Option<String>,
    /// For image files: the folder for checkpoints and the trained model. A run that is found there is resumed
    /// [default: results/train/MODEL-OPTIMIZER]
    #[arg(long)]
    out: Option<PathBuf>,
    /// For image files: the time between checkpoints, beside those after each epoch [default: 600]
    #[arg(long)]
    checkpoint_seconds: Option<u64>,
    /// For image files: threads that decode them [default: one for each core, up to 16]
    #[arg(long)]
    workers: Option<NonZeroUsize>,
    /// Stretch images to this side [default: their own; 224 for image files]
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
    /// The most samples in each evaluation [default: 10000; for image files, all]
    #[arg(long)]
    eval_samples: Option<usize>,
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
    ensure!(args.data.exists(), "{} does not exist", shown(&args.data));
    let has_files = holds_class_folders(&args.data);
    for (flag, given) in [
        ("pretrained", args.pretrained.is_some()),
        ("out", args.out.is_some()),
        ("checkpoint-seconds", args.checkpoint_seconds.is_some()),
        ("workers", args.workers.is_some()),
    ] {
        ensure!(!given || has_files, "--{flag} needs --data to be image files in a folder for each class");
    }
    ensure!(
        !has_files || (!args.average && args.patience.is_none()),
        "image files take no --average and no --patience"
    );
    ensure!(
        args.pretrained.is_none() || args.model == Architecture::Resnet,
        "only resnet takes --pretrained"
    );
    let defaults = Run::new(args.model, args.optimizer, args.steps.unwrap_or(STEPS));
    let run = Run {
        lr: args.lr.unwrap_or(if args.preset.is_some() { 0.01 } else { defaults.lr }),
        batch_size: args.batch_size.unwrap_or(defaults.batch_size),
        size: args.size.clone(),
        resolution: args.resolution,
        paper: args.preset.is_some(),
        damping: args.damping,
        rank: args.rank,
        settings: args.settings.clone(),
        eval_samples: args.eval_samples.unwrap_or(if has_files { usize::MAX } else { defaults.eval_samples }),
        seed: args.seed,
        ..defaults
    };
    run.check()?;
    let device = args.backend.unwrap_or_default().device()?;
    let summary = if has_files { on_files(args, run, &device)? } else { in_memory(args, run, &device)? };
    print_summary(&summary, args.json)
}

fn on_files(args: &Args, run: Run, device: &Device) -> Result<Value> {
    let usual_out =
        || ["results", "train", &format!("{}-{}", name(&args.model), name(&args.optimizer))].iter().collect();
    let cores = std::thread::available_parallelism().map_or(1, NonZeroUsize::get);
    let options = Options {
        data: &args.data,
        length: args
            .steps
            .map_or(Length::Epochs(args.epochs.map_or(EPOCHS, NonZeroUsize::get)), Length::Steps),
        pretrained: args.pretrained.as_deref(),
        workers: args.workers.map_or(cores.min(MOST_WORKERS), NonZeroUsize::get),
        out: args.out.clone().unwrap_or_else(usual_out),
        checkpoint_interval: Duration::from_secs(args.checkpoint_seconds.unwrap_or(CHECKPOINT_SECONDS)),
    };
    on_files::train(run, &options, device)
}

fn in_memory(args: &Args, mut run: Run, device: &Device) -> Result<Value> {
    let mut task = Task::read(&args.data, args.model)?;
    let unit = if args.model == Architecture::Transformer { "characters" } else { "images" };
    say!(
        "found {} {unit} to train on and {} to test on in {}",
        task.train.labels.len(),
        task.test.labels.len(),
        shown(&args.data)
    );
    let mut counts = vec![[0; 2]; task.classes];
    for (split, samples) in [&task.train, &task.test].into_iter().enumerate() {
        samples.labels.iter().for_each(|&class| counts[class as usize][split] += 1);
    }
    say_classes(&(0..task.classes).map(|class| class.to_string()).collect::<Vec<_>>(), &counts);
    if let Some(epochs) = args.epochs {
        run.steps = epochs.get().saturating_mul((task.train.count() / run.batch_size).max(1));
    }
    let trained = if args.average || args.patience.is_some() {
        let ending = Ending { averages: args.average, patience: args.patience.map(NonZeroUsize::get) };
        constant_rate::train(&run, ending, &mut task, device)?
    } else {
        run.train(&task, device)?
    };
    let (train, test) =
        (run.evaluate(&trained, &task.train, device), run.evaluate(&trained, &task.test, device));
    if trained.diverged {
        say!("the loss stopped being finite after {} steps: lower --lr", trained.history.len());
    } else {
        ensure!(
            train.loss.is_finite() && test.loss.is_finite(),
            "the trained network's outputs overflow: lower --lr"
        );
    }
    Ok(json!({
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
    }))
}
