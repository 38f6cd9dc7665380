//! Fine-tunes MiniLM to classify your own lines of text, and saves it. See docs/how-to/fine-tuning.md.

#[path = "../common/mod.rs"]
mod common;
mod lines;

use std::num::NonZeroUsize;
use std::path::PathBuf;
use std::process::ExitCode;

use anyhow::{Context, Result, ensure};
use burn::nn::loss::CrossEntropyLossConfig;
use burn::optim::GradientsParams;
use burn::prelude::*;
use clap::Parser;
use indicatif::{ProgressBar, ProgressStyle};
use lines::LabelledLines;
use nys_optim::{NysKronConfig, Seed};
use nys_pretrained::{MINILM, MiniLm, Source, TextClassifier, Tokenizer};

/// The rate rises over this share of the steps, and then falls to zero.
const WARM_UP: f64 = 0.1;
/// One line in this many is held out, up to the second number.
const HELD_OUT_EVERY: usize = 10;
const MOST_HELD_OUT: usize = 500;

/// Fine-tunes MiniLM to classify lines of text.
#[derive(Parser)]
struct Args {
    /// A UTF-8 file. Each line has a label, a tab or a space, and a text
    lines: PathBuf,
    /// The folder for model.bpk and labels.txt
    #[arg(long, default_value = "results/fine-tuned")]
    out: PathBuf,
    /// A name on Hugging Face, or a folder with model.safetensors and tokenizer.json
    #[arg(long, default_value = MINILM)]
    model: String,
    #[arg(long, default_value = "100")]
    steps: NonZeroUsize,
    /// The highest learning rate
    #[arg(long, default_value_t = 2e-4)]
    rate: f64,
    #[arg(long, default_value = "16")]
    batch_size: NonZeroUsize,
    /// Longer texts are cut to this many tokens
    #[arg(long, default_value_t = 32)]
    tokens: usize,
}

/// A text's tokens, and its class.
type Sample = (Vec<u32>, usize);

fn main() -> ExitCode {
    let outcome = run(&Args::parse()).inspect_err(|error| eprintln!("error: {error:#}"));
    if outcome.is_ok() { ExitCode::SUCCESS } else { ExitCode::FAILURE }
}

fn run(args: &Args) -> Result<()> {
    ensure!(args.rate > 0.0 && args.rate.is_finite(), "--rate must be a positive number");
    let LabelledLines { labels, lines } = LabelledLines::read(&args.lines)?;
    let (model_path, labels_path) = (args.out.join("model.bpk"), args.out.join("labels.txt"));
    let is_input = labels_path
        .canonicalize()
        .is_ok_and(|path| args.lines.canonicalize().is_ok_and(|lines| lines == path));
    ensure!(!is_input, "{} would be overwritten: choose another --out", args.lines.display());
    // A folder that cannot be written should fail now, and not after the training.
    std::fs::create_dir_all(&args.out)
        .and_then(|()| tempfile::tempfile_in(&args.out))
        .with_context(|| format!("cannot write in {}", args.out.display()))?;

    let source = Source::new(&args.model)?;
    let bar = ProgressBar::new(0)
        .with_style(ProgressStyle::with_template("{bar:30} {bytes}/{total_bytes} of weights")?);
    source.fetch_weights(|done, total| {
        bar.set_length(total);
        bar.set_position(done);
    })?;
    bar.finish_and_clear();
    let tokenizer = Tokenizer::load(&source, args.tokens)?;
    let sample = |index: usize| Ok((tokenizer.encode(&lines[index].text)?, lines[index].class));
    let order = Seed::new(0).choose(lines.len(), lines.len());
    let samples = order.into_iter().map(sample).collect::<Result<Vec<Sample>>>()?;
    let (held_out, samples) = samples.split_at(lines.len().div_ceil(HELD_OUT_EVERY).min(MOST_HELD_OUT));
    println!("{} labels, {} lines to train on, {} held out", labels.len(), samples.len(), held_out.len());

    let device = common::device();
    device.seed(0);
    let model = TextClassifier::new(MiniLm::load(&source, &device)?, labels.len(), &device).train();
    let model = train(model, samples, args, &device)?.valid();
    let accuracy = accuracy(&model, held_out, args.batch_size.get(), &device.inner());
    println!("accuracy on the held-out lines: {:.1}%", 100.0 * accuracy);

    model.save_file(&model_path).with_context(|| format!("cannot write {}", model_path.display()))?;
    std::fs::write(&labels_path, labels.join("\n") + "\n")
        .with_context(|| format!("cannot write {}", labels_path.display()))?;
    println!("saved {} and {}", model_path.display(), labels_path.display());
    Ok(())
}

fn train(
    mut model: TextClassifier,
    samples: &[Sample],
    args: &Args,
    device: &Device,
) -> Result<TextClassifier> {
    let steps = args.steps.get();
    let style = ProgressStyle::with_template("{bar:30} {pos}/{len} steps, {eta} left, {msg}")?;
    let bar = ProgressBar::new(steps as u64).with_style(style);
    let cross_entropy = CrossEntropyLossConfig::new().init(device);
    let mut order = (1..).flat_map(|epoch| Seed::new(epoch).choose(samples.len(), samples.len()));
    let batch_size = args.batch_size.get().min(samples.len());

    let mut optim = NysKronConfig::new().init(); // was: AdamWConfig::new().init()
    for step in 0..steps {
        let (tokens, classes) = stack(order.by_ref().take(batch_size).map(|index| &samples[index]), device);
        let loss = cross_entropy.forward(model.logits(tokens), classes);
        let grads = GradientsParams::from_grads(loss.backward(), &model);
        let loss: f32 = loss.into_scalar();
        ensure!(loss.is_finite(), "the loss is {loss} in step {}: lower --rate", step + 1);
        let done = (step as f64 + 0.5) / steps as f64;
        let rate = args.rate * (done / WARM_UP).min((1.0 - done) / (1.0 - WARM_UP));
        model = optim.step(rate, model, grads);
        bar.set_message(format!("loss {loss:.3}"));
        bar.inc(1);
    }
    bar.finish();
    Ok(model)
}

/// The share of `samples` that `model` gets right.
fn accuracy(model: &TextClassifier, samples: &[Sample], batch_size: usize, device: &Device) -> f32 {
    let right = |batch: &[Sample]| {
        let (tokens, classes) = stack(batch.iter(), device);
        model.logits(tokens).argmax(1).reshape([-1]).equal(classes).float().sum().into_scalar::<f32>()
    };
    samples.chunks(batch_size).map(right).sum::<f32>() / samples.len() as f32
}

/// The samples' tokens, `[samples, tokens]`, and their classes, `[samples]`.
fn stack<'a>(samples: impl Iterator<Item = &'a Sample>, device: &Device) -> (Tensor<2, Int>, Tensor<1, Int>) {
    let (tokens, classes): (Vec<&[u32]>, Vec<i32>) =
        samples.map(|(tokens, class)| (&tokens[..], *class as i32)).unzip();
    let tokens = TensorData::new(tokens.concat(), [tokens.len(), tokens[0].len()]);
    (Tensor::from_data(tokens, device), Tensor::from_data(&classes[..], device))
}
