//! `nys-lab fit`: linear and kernel models.

use std::fmt::Write;
use std::ops::ControlFlow;
use std::path::PathBuf;
use std::time::Instant;

use anyhow::{Context, Result};
use clap::ValueEnum;
use nys_linear::{Error, LinearLoss, LinearModel, LinearModelConfig, Report, Solver, Stop};
use serde_json::json;

use crate::backend::Backend;
use crate::data::linear::read_linear;
use crate::output::{name, peak_memory, print_summary, progress_bar, write_atomically};

/// A loss, as the command line spells it.
#[derive(Debug, Clone, Copy, PartialEq, Eq, ValueEnum)]
pub enum LossName {
    /// log(1 + exp(-y z))
    Logistic,
    /// max(0, 1 - y z)^2
    SquaredHinge,
    /// (z - y)^2 / 2
    LeastSquares,
    /// Cross-entropy over all classes
    Softmax,
}

impl From<LossName> for LinearLoss {
    fn from(name: LossName) -> Self {
        match name {
            LossName::Logistic => Self::Logistic,
            LossName::SquaredHinge => Self::SquaredHinge,
            LossName::LeastSquares => Self::LeastSquares,
            LossName::Softmax => Self::Softmax,
        }
    }
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, ValueEnum)]
enum Optimizer {
    Auto,
    NysSgd,
    NysSvrg,
    NysNewtonCg,
}

const SOLVERS: [(Optimizer, Solver); 3] = [
    (Optimizer::NysSgd, Solver::Sgd),
    (Optimizer::NysSvrg, Solver::Svrg),
    (Optimizer::NysNewtonCg, Solver::NewtonCg),
];

/// A named group of settings.
#[derive(Debug, Clone, Copy, PartialEq, Eq, ValueEnum)]
pub enum Preset {
    /// The paper's algorithm and settings, with no self-tuning.
    Paper,
}

/// The options of `nys-lab fit`.
#[derive(Debug, clap::Args)]
#[command(allow_negative_numbers = true)]
pub struct Args {
    /// A LIBSVM file (plain or compressed), a folder of IDX or CIFAR files, or a CIFAR .bin file
    data: PathBuf,
    #[arg(long, value_enum, default_value = "logistic")]
    loss: LossName,
    /// The l2 strength in mean(loss) + lambda/2 |w|^2
    #[arg(long, default_value_t = 1e-4)]
    lambda: f64,
    /// The labels that count as +1 [default: the larger of two]
    #[arg(long, value_delimiter = ',', allow_hyphen_values = true)]
    positive: Option<Vec<f64>>,
    /// Fit an unpenalised intercept
    #[arg(long)]
    intercept: bool,
    /// Fit a kernel model, on exp(-GAMMA |x - x_i|^2)
    #[arg(long, value_name = "GAMMA")]
    rbf: Option<f64>,
    /// Start from the least-squares fit
    #[arg(long)]
    least_squares_start: bool,
    #[arg(long, value_enum, default_value = "auto")]
    optimizer: Optimizer,
    #[arg(long, value_enum)]
    preset: Option<Preset>,
    /// The step [default: self-tuned]
    #[arg(long)]
    lr: Option<f64>,
    /// The sketch's damping [default: self-tuned]
    #[arg(long)]
    damping: Option<f64>,
    /// The sketch's rank [default: self-tuned]
    #[arg(long)]
    rank: Option<usize>,
    /// Rows in a batch [default: self-tuned]
    #[arg(long)]
    batch_size: Option<usize>,
    /// The gap sought: objective / optimum - 1
    #[arg(long, default_value_t = 1e-6)]
    tol: f64,
    /// The most epochs, or Newton steps
    #[arg(long, default_value_t = 500)]
    epochs: usize,
    #[arg(long, default_value_t = 0)]
    seed: u64,
    #[arg(long, value_enum)]
    backend: Option<Backend>,
    /// Data to report the test error on
    #[arg(long)]
    test: Option<PathBuf>,
    /// Write one weight a line: class by class for softmax, each class's intercept last
    #[arg(long)]
    weights: Option<PathBuf>,
    /// Write the model, for nys_linear::LinearModel::load
    #[arg(long)]
    save: Option<PathBuf>,
    /// Print a line for each epoch on standard error
    #[arg(long)]
    verbose: bool,
    /// Print one JSON object
    #[arg(long)]
    json: bool,
}

impl Args {
    fn config(&self) -> LinearModelConfig {
        fn set<T>(
            config: LinearModelConfig,
            value: Option<T>,
            with: fn(LinearModelConfig, T) -> LinearModelConfig,
        ) -> LinearModelConfig {
            value.into_iter().fold(config, with)
        }
        let solver = SOLVERS.iter().find(|(name, _)| *name == self.optimizer).map(|(_, solver)| *solver);
        let mut config =
            self.preset.map_or_else(LinearModelConfig::new, |Preset::Paper| LinearModelConfig::paper());
        config = set(config, solver, LinearModelConfig::with_solver);
        config = set(config, self.positive.clone(), LinearModelConfig::with_positive);
        config = set(config, self.rbf, LinearModelConfig::with_rbf_gamma);
        config = set(config, self.lr, LinearModelConfig::with_lr);
        config = set(config, self.damping, LinearModelConfig::with_damping);
        config = set(config, self.rank, LinearModelConfig::with_rank);
        set(config, self.batch_size, LinearModelConfig::with_batch_size)
            .with_loss(self.loss.into())
            .with_l2(self.lambda)
            .with_intercept(self.intercept)
            .with_least_squares_start(self.least_squares_start)
            .with_tolerance(self.tol)
            .with_max_epochs(self.epochs)
            .with_seed(self.seed)
    }
}

/// Runs the command.
pub fn run(args: &Args) -> Result<()> {
    let config = args.config();
    config.validate()?;
    let device = args.backend.unwrap_or_default().device()?;
    let (train, test) = read_linear(&args.data, args.test.as_deref())?;

    let (bar, start, mut epochs) = (progress_bar(args.epochs), Instant::now(), 0);
    let result = config.fit_observed(&train, &device, |report| {
        epochs = report.epochs;
        bar.set_position(epochs as u64);
        bar.set_message(describe(report));
        if args.verbose {
            bar.suspend(|| {
                eprintln!("{epochs:>4} {:8.4} s  {}", start.elapsed().as_secs_f64(), describe(report))
            });
        }
        ControlFlow::Continue(())
    });
    let seconds = start.elapsed().as_secs_f64();
    bar.finish_and_clear();
    if let Err(Error::Optimizer(nys_core::Error::NonFinite(_))) = result {
        let summary = json!({"objective": null, "converged": false, "stop": "diverged", "epochs": epochs, "fit_seconds": seconds});
        print_summary(&summary, args.json)?;
    }
    let fit = result.with_context(|| format!("cannot fit {}", args.data.display()))?;

    let (model, report) = (&fit.model, &fit.report);
    if let Some(stop) = report.stop.filter(|&stop| stop != Stop::Converged) {
        eprintln!("not converged; {stop}");
    }
    if let Some(path) = &args.weights {
        write_atomically(path, weight_lines(model, args.intercept)?.as_bytes())?;
    }
    args.save.iter().try_for_each(|path| model.save(path))?;
    let test_error =
        test.map(|test| model.error(&test)).transpose().context("cannot evaluate on the test data")?;
    let classifies = args.loss != LossName::LeastSquares || args.positive.is_some();
    let summary = json!({
        "objective": model.objective(&train, args.lambda)?,
        "converged": report.stop == Some(Stop::Converged),
        "stop": report.stop.map(|stop| format!("{stop:?}")),
        "gap_bound": report.gap,
        "epochs": report.epochs,
        "fit_seconds": seconds,
        "optimizer": SOLVERS.iter().find(|(_, solver)| *solver == fit.solver).map(|(optimizer, _)| name(optimizer)),
        "rank": report.rank,
        "damping": report.damping,
        "lr": report.step_size,
        "batch_size": fit.batch_size,
        "full_gradients": report.evaluations.full,
        "curvature_products": report.evaluations.products,
        "peak_memory_bytes": peak_memory(),
        "rows": train.features().rows(),
        "features": train.features().columns(),
        "test_error": test_error,
        "test_accuracy": test_error.filter(|_| classifies).map(|error| 1.0 - error),
    });
    print_summary(&summary, args.json)
}

fn describe(report: &Report) -> String {
    let Report { loss, rank, damping, step_size, .. } = report;
    let (gap, products) = (report.gap.unwrap_or(f64::INFINITY), report.evaluations.products);
    let undone = if report.undone { ", undone" } else { "" };
    format!(
        "objective {loss:.9}, gap < {gap:.1e}, rank {rank}, damping {damping:.1e}, step {step_size:.2}, {products} products{undone}"
    )
}

fn weight_lines(model: &LinearModel, intercept: bool) -> Result<String> {
    let mut text = String::new();
    for (weights, bias) in
        model.weights().chunks(model.weights().len() / model.outputs()).zip(model.intercepts())
    {
        weights
            .iter()
            .chain(intercept.then_some(bias))
            .try_for_each(|weight| writeln!(text, "{weight:?}"))?;
    }
    Ok(text)
}
