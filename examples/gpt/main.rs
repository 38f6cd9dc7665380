//! nanoGPT's recipe for a CPU, on the characters of any text file. It trains with AdamW and the recipe's cosine
//! schedule, and then with NysKron at a constant learning rate and an average of the weights.
//!
//! ```sh
//! cargo run --release --example gpt -- input.txt
//! ```

#[path = "../common/mod.rs"]
mod common;
mod model;
mod text;

use std::f64::consts::PI;
use std::path::{Path, PathBuf};
use std::time::Instant;

use anyhow::{Context, Result, ensure};
use burn::nn::loss::CrossEntropyLossConfig;
use burn::optim::{AdamWConfig, GradientsParams, ModuleOptimizer};
use burn::prelude::*;
use burn::tensor::activation::softmax;
use clap::Parser;
use indicatif::{ProgressBar, ProgressStyle};
use model::{CONTEXT, Gpt};
use nys_optim::{NysKronConfig, Seed, WeightAverage, clip_by_global_norm, vectors_and_embeddings, warm_up};
use plotters::prelude::*;
use text::{Text, batch};

/// These are the recipe's.
const BATCH_SIZE: usize = 12;
const BETA_2: f32 = 0.99;
const WEIGHT_DECAY: f32 = 0.1;
const LARGEST_NORM: f64 = 1.0;
const WARM_UP: usize = 100;
/// The share of the learning rate that the cosine ends at.
const LAST_SHARE: f64 = 0.1;

/// Steps between evaluations, and the most pieces of text in one.
const EVALUATE_EVERY: usize = 100;
const EVALUATED: usize = 384;
/// The characters that the trained model writes.
const SAMPLE_LENGTH: usize = 300;

#[derive(Parser)]
struct Args {
    /// A text file in UTF-8
    text: PathBuf,
    #[arg(long, default_value_t = 2000)]
    steps: usize,
    /// The highest learning rate
    #[arg(long, default_value_t = 1e-3)]
    lr: f64,
    /// Train with NysKron alone
    #[arg(long)]
    no_adamw: bool,
    /// The folder for the plot, gpt.svg
    #[arg(long, default_value = "results")]
    out: PathBuf,
}

/// A validation loss, and the training that it took.
#[derive(Clone, Copy)]
struct Point {
    step: usize,
    seconds: f64,
    loss: f64,
}

/// An optimizer, its learning rate in each step, and the average if it has one.
struct Method {
    name: &'static str,
    optim: ModuleOptimizer,
    learning_rate: Box<dyn FnMut(usize) -> f64>,
    average: Option<WeightAverage>,
}

fn adamw(model: &Gpt, args: &Args) -> Result<Method> {
    let config = AdamWConfig::new().with_beta_2(BETA_2).with_epsilon(1e-8);
    let undecayed = config.clone().with_weight_decay(0.0).build();
    let optim = config.with_weight_decay(WEIGHT_DECAY).init().with_group(
        vectors_and_embeddings(model),
        undecayed,
        None,
    );
    let (mut rising, steps) = (warm_up(args.lr, WARM_UP)?, args.steps);
    let learning_rate = move |step: usize| {
        let progress = step.saturating_sub(WARM_UP) as f64 / steps.saturating_sub(WARM_UP).max(1) as f64;
        rising.step().base() * (LAST_SHARE + (1.0 - LAST_SHARE) * (1.0 + (PI * progress).cos()) / 2.0)
    };
    Ok(Method { name: "AdamW", optim, learning_rate: Box::new(learning_rate), average: None })
}

fn nys_kron(model: &Gpt, args: &Args) -> Result<Method> {
    let optim = NysKronConfig::new()
        .with_beta_2(BETA_2)
        .with_weight_decay(WEIGHT_DECAY)
        .init_decaying_matrices(model)?;
    let mut rising = warm_up(args.lr, WARM_UP)?;
    let learning_rate = Box::new(move |_| rising.step().base());
    Ok(Method { name: "NysKron, averaged", optim, learning_rate, average: Some(WeightAverage::new()) })
}

fn loss(model: &Gpt, (inputs, labels): (Tensor<2, Int>, Tensor<1, Int>)) -> Tensor<1> {
    CrossEntropyLossConfig::new().init(&labels.device()).forward(model.logits(inputs), labels)
}

/// Returns the trained model, and its curve.
fn train(
    mut model: Gpt,
    mut method: Method,
    text: &Text,
    steps: usize,
    device: &Device,
) -> Result<(Gpt, Vec<Point>)> {
    let style = ProgressStyle::with_template("{prefix} {wide_bar} {pos}/{len}, {eta} left {msg}")?;
    let bar = ProgressBar::new(steps as u64).with_style(style).with_prefix(method.name);
    let (mut evaluated, mut curve, mut seconds) = (model.valid(), Vec::new(), 0.0);
    for step in 1..=steps {
        let start = Instant::now();
        let starts = Seed::new(step as u64).choose(text.train.len() - CONTEXT, BATCH_SIZE);
        let mut grads =
            GradientsParams::from_grads(loss(&model, batch(&text.train, &starts, device)).backward(), &model);
        clip_by_global_norm(&mut grads, &model, LARGEST_NORM)?;
        model = method.optim.step((method.learning_rate)(step), model, grads);
        if let Some(average) = &mut method.average {
            average.update(&model)?;
        }
        device.sync()?;
        seconds += start.elapsed().as_secs_f64();

        if step % EVALUATE_EVERY == 0 || step == steps {
            evaluated =
                method.average.as_ref().map_or(Ok(model.valid()), |average| average.averaged(&model))?;
            let loss = validation_loss(&evaluated, text, &device.clone().inner());
            ensure!(loss.is_finite(), "{}'s loss is not finite after {step} steps: lower --lr", method.name);
            bar.set_message(format!("(validation loss {loss:.3})"));
            curve.push(Point { step, seconds, loss });
        }
        bar.inc(1);
    }
    bar.finish_and_clear();
    Ok((evaluated, curve))
}

fn validation_loss(model: &Gpt, text: &Text, device: &Device) -> f64 {
    let room = text.validation.len() - CONTEXT;
    let count = EVALUATED.min(room.div_ceil(CONTEXT));
    let starts: Vec<usize> = (0..count).map(|piece| piece * room / count).collect();
    let sum = |starts: &[usize]| {
        loss(model, batch(&text.validation, starts, device)).into_scalar::<f64>() * starts.len() as f64
    };
    starts.chunks(BATCH_SIZE).map(sum).sum::<f64>() / count as f64
}

/// Text that `model` writes after the validation text's first character.
fn sample(model: &Gpt, text: &Text, device: &Device) -> String {
    let mut written = vec![text.validation[0]];
    for place in 0..SAMPLE_LENGTH {
        let context = &written[written.len().saturating_sub(CONTEXT)..];
        let logits = model.logits(Tensor::<1, Int>::from_data(context, device).unsqueeze()).narrow(
            0,
            context.len() - 1,
            1,
        );
        let draw = Seed::new(0).child(place as u64).value() as f64 / u64::MAX as f64;
        let next: i64 = softmax(logits, 1).cumsum(1).lower_scalar(draw).int().sum().into_scalar();
        written.push((next as i32).min(text.alphabet.len() as i32 - 1));
    }
    let is_printable = |character: &char| !character.is_control() || character.is_ascii_whitespace();
    written.into_iter().map(|number| text.alphabet[number as usize]).filter(is_printable).collect()
}

/// The steps and the seconds after which `curve` first has the loss `target`. It is straight between its points.
fn reaches(curve: &[Point], target: f64) -> Option<(f64, f64)> {
    let index = curve.iter().position(|point| point.loss <= target)?;
    let (before, after) = (curve[index.saturating_sub(1)], curve[index]);
    let share = if index == 0 { 1.0 } else { (before.loss - target) / (before.loss - after.loss) };
    let between = |first: f64, last: f64| first + share * (last - first);
    Some((between(before.step as f64, after.step as f64), between(before.seconds, after.seconds)))
}

fn plot(curves: &[(&str, Vec<Point>)], path: &Path) -> Result<()> {
    let points = || curves.iter().flat_map(|(_, curve)| curve);
    let longest = points().map(|point| point.seconds).fold(0.0, f64::max);
    let (lowest, highest) =
        points().fold((f64::MAX, 0.0), |(low, high), point| (point.loss.min(low), point.loss.max(high)));
    let area = SVGBackend::new(path, (720, 400)).into_drawing_area();
    area.fill(&WHITE)?;
    let mut chart = ChartBuilder::on(&area)
        .margin(15)
        .x_label_area_size(40)
        .y_label_area_size(55)
        .build_cartesian_2d(0.0..longest, 0.98 * lowest..1.02 * highest)?;
    chart
        .configure_mesh()
        .max_light_lines(0)
        .x_desc("Seconds of training")
        .y_desc("Validation loss")
        .draw()?;
    for ((name, curve), colour) in curves.iter().rev().zip([BLUE, RED]) {
        let line = colour.stroke_width(2);
        let series = LineSeries::new(curve.iter().map(|point| (point.seconds, point.loss)), line);
        chart
            .draw_series(series)?
            .label(*name)
            .legend(move |(x, y)| PathElement::new([(x, y), (x + 20, y)], line));
    }
    chart
        .configure_series_labels()
        .position(SeriesLabelPosition::UpperRight)
        .background_style(WHITE)
        .draw()?;
    Ok(area.present()?)
}

fn main() -> Result<()> {
    let (args, device) = (Args::parse(), common::device());
    ensure!(args.steps > 0, "--steps must be at least 1");
    let text = Text::read(&args.text)?;
    std::fs::create_dir_all(&args.out).with_context(|| format!("cannot create {}", args.out.display()))?;
    device.seed(0);
    let untrained = Gpt::new(text.alphabet.len(), &device);

    let methods = [adamw(&untrained, &args)?, nys_kron(&untrained, &args)?];
    let (mut curves, mut trained) = (Vec::new(), untrained.valid());
    for method in methods.into_iter().skip(usize::from(args.no_adamw)) {
        let (name, curve);
        (name, (trained, curve)) =
            (method.name, train(untrained.clone(), method, &text, args.steps, &device)?);
        let Point { step, seconds, loss } = curve[curve.len() - 1];
        println!("{name}: a validation loss of {loss:.3} after {step} steps and {seconds:.0} s");
        curves.push((name, curve));
    }
    if let [(_, adamw), (name, curve)] = &curves[..] {
        match reaches(curve, adamw[adamw.len() - 1].loss) {
            Some((steps, seconds)) => {
                println!("{name}: AdamW's last loss after {steps:.0} steps and {seconds:.0} s")
            }
            None => println!("{name}: it does not reach AdamW's last loss"),
        }
    }
    let path = args.out.join("gpt.svg");
    plot(&curves, &path).with_context(|| format!("cannot write {}", path.display()))?;
    println!("The curves are in {}. NysKron's model writes:\n", path.display());
    println!("{}", sample(&trained, &text, &device.inner()));
    Ok(())
}
