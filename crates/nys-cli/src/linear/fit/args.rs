//! The options of `nys fit`.

use std::path::{Path, PathBuf};

use clap::ValueEnum;
use nys_linear::{CrossValidation, LinearLoss, LinearModelConfig, Solver};

use crate::backend::Backend;
use crate::options::dialect::{Dialect, Names, all_names, parse_names};
use crate::output::name;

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
    QuasiNewton,
    Dual,
    Newton,
}

const SOLVERS: [(Optimizer, Solver); 6] = [
    (Optimizer::NysSgd, Solver::Sgd),
    (Optimizer::NysSvrg, Solver::Svrg),
    (Optimizer::NysNewtonCg, Solver::NewtonCg),
    (Optimizer::QuasiNewton, Solver::QuasiNewton),
    (Optimizer::Dual, Solver::Dual),
    (Optimizer::Newton, Solver::Newton),
];

/// A named group of settings.
#[derive(Debug, Clone, Copy, PartialEq, Eq, ValueEnum)]
pub enum Preset {
    /// The paper's algorithm and settings, with no self-tuning.
    Paper,
}

/// The options of `nys fit`.
#[derive(Debug, clap::Args)]
#[command(allow_negative_numbers = true)]
pub struct Args {
    /// A CSV table, with --target; a LIBSVM file; a folder of IDX or CIFAR files; or a CIFAR .bin file. `-` is
    /// standard input
    pub(super) data: PathBuf,
    /// [default: logistic; softmax for a table whose classes are more than two words]
    #[arg(long, value_enum)]
    loss: Option<LossName>,
    /// The l2 strength in mean(loss) + lambda/2 |w|^2; or `auto`, to choose it by cross-validation; or several with
    /// commas between, to fit each and keep the last
    #[arg(long, default_value = "1e-4", value_parser = parse_lambda)]
    lambda: Lambda,
    /// Choose among the strengths by cross-validation, with this many folds [default with --lambda auto: 5]
    #[arg(long)]
    folds: Option<usize>,
    /// `balanced`, or a weight for some labels, as in 0:1,1:20
    #[arg(long, value_parser = parse_class_weights, allow_hyphen_values = true)]
    pub(super) class_weights: Option<GivenClassWeights>,
    /// The labels that count as +1 [default: the larger of two, or the later of two texts]
    #[arg(long, value_parser = parse_names, allow_hyphen_values = true)]
    pub(super) positive: Vec<Names>,
    /// Fit an unpenalised intercept [default: for a table]
    #[arg(long)]
    intercept: bool,
    /// Fit no intercept, also for a table
    #[arg(long, conflicts_with = "intercept")]
    no_intercept: bool,
    /// Penalise weights as if each column had a deviation of 1; they are still given in the data's own scale
    /// [default: for a table]
    #[arg(long)]
    standardize: bool,
    /// Penalise weights in the data's own scale, also for a table
    #[arg(long, conflicts_with = "standardize")]
    no_standardize: bool,
    /// Fit a kernel model, on exp(-GAMMA |x - z|^2). `auto` chooses GAMMA by validation, and fits on landmarks
    #[arg(long, value_name = "GAMMA", value_parser = parse_width)]
    rbf: Option<Width>,
    /// Fit the kernel on this many rows z, picked at random [default: for `--rbf auto`, from the number of rows;
    /// otherwise the whole kernel matrix]
    #[arg(long, value_name = "N", requires = "rbf")]
    landmarks: Option<usize>,
    /// The `memory_budget` for a kernel, a sketch or softmax's scores, in GiB [default: 4]
    #[arg(long, value_name = "GIB", value_parser = parse_budget)]
    memory_budget: Option<u64>,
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
    pub(super) epochs: usize,
    #[arg(long, default_value_t = 0)]
    seed: u64,
    #[arg(long, value_enum)]
    pub(super) backend: Option<Backend>,
    /// Data to report the test error on
    #[arg(long)]
    pub(super) test: Option<PathBuf>,
    /// Write one weight a line: class by class for softmax, each class's intercept last. For a table, write CSV
    /// with the columns' names
    #[arg(long)]
    pub(super) weights: Option<PathBuf>,
    /// Write the model, for `nys predict` and nys_linear::LinearModel::load
    #[arg(long)]
    pub(super) save: Option<PathBuf>,
    /// Write an SVG plot of the loss and the error against lambda
    #[arg(long)]
    pub(super) plot: Option<PathBuf>,
    /// Print a line for each epoch, or each lambda, on standard error
    #[arg(long)]
    pub(super) verbose: bool,
    /// Print one JSON object
    #[arg(long)]
    pub(super) json: bool,
    /// Read DATA as a CSV table with a header, and predict this column
    #[arg(long, value_name = "COLUMN", help_heading = "Reading a table")]
    pub(super) target: Option<String>,
    /// Leave these columns out; put commas between them
    #[arg(long, value_name = "COLUMNS", value_parser = parse_names, requires = "target", help_heading = "Reading a table")]
    pub(super) ignore: Vec<Names>,
    /// Take these columns as categories, also if they hold numbers
    #[arg(long, value_name = "COLUMNS", value_parser = parse_names, requires = "target", help_heading = "Reading a table")]
    pub(super) categories: Vec<Names>,
    /// Take these texts for classes, though they usually mean an empty cell, as NA does
    #[arg(long, value_name = "TEXTS", value_parser = parse_names, requires = "target", help_heading = "Reading a table")]
    pub(super) keep_class: Vec<Names>,
    /// Weigh each row's loss by this column
    #[arg(long, value_name = "COLUMN", requires = "target", help_heading = "Reading a table")]
    pub(super) weight_column: Option<String>,
    #[command(flatten)]
    pub(super) dialect: Dialect,
}

impl Args {
    pub(super) fn loss(&self) -> Option<LinearLoss> {
        self.loss.map(Into::into)
    }

    pub(super) fn has_intercept(&self) -> bool {
        self.intercept || self.target.is_some() && !self.no_intercept
    }

    /// The settings, but for those that name classes: they need the data.
    pub(super) fn config(&self) -> LinearModelConfig {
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
        config = set(config, self.rbf, |config, width| match width {
            Width::Auto => config.with_auto_rbf(true),
            Width::Given(gamma) => config.with_rbf_gamma(gamma),
        });
        config = set(config, self.landmarks, LinearModelConfig::with_landmarks);
        config = set(config, self.memory_budget, LinearModelConfig::with_memory_budget);
        config = set(config, self.lr, LinearModelConfig::with_lr);
        config = set(config, self.damping, LinearModelConfig::with_damping);
        config = set(config, self.rank, LinearModelConfig::with_rank);
        config = set(config, self.strengths().last().copied(), LinearModelConfig::with_l2);
        set(config, self.batch_size, LinearModelConfig::with_batch_size)
            .with_loss(self.loss().unwrap_or_default())
            .with_intercept(self.has_intercept())
            .with_standardize(self.standardize || self.target.is_some() && !self.no_standardize)
            .with_least_squares_start(self.least_squares_start)
            .with_tolerance(self.tol)
            .with_max_epochs(self.epochs)
            .with_seed(self.seed)
    }

    /// The strengths given; none for `auto`.
    pub(super) fn strengths(&self) -> &[f64] {
        match &self.lambda {
            Lambda::Auto => &[],
            Lambda::Given(strengths) => strengths,
        }
    }

    pub(super) fn cross_validation(&self) -> Option<CrossValidation> {
        let search = self.folds.into_iter().fold(CrossValidation::new(), CrossValidation::with_folds);
        match &self.lambda {
            Lambda::Auto => Some(search),
            Lambda::Given(strengths) => self.folds.map(|_| search.with_strengths(strengths.clone())),
        }
    }

    pub(super) fn inputs(&self) -> Vec<&Path> {
        [Some(&self.data), self.test.as_ref()].into_iter().flatten().map(PathBuf::as_path).collect()
    }

    pub(super) fn outputs(&self) -> Vec<&Path> {
        [&self.weights, &self.save, &self.plot].into_iter().flatten().map(PathBuf::as_path).collect()
    }
}

/// The name that `solver` has on the command line.
pub(super) fn solver_name(solver: Solver) -> Option<String> {
    SOLVERS.iter().find(|(_, known)| *known == solver).map(|(optimizer, _)| name(optimizer))
}

/// What `--lambda` says.
#[derive(Debug, Clone)]
enum Lambda {
    Auto,
    /// At least one.
    Given(Vec<f64>),
}

fn parse_lambda(text: &str) -> Result<Lambda, String> {
    if text == "auto" {
        return Ok(Lambda::Auto);
    }
    let strengths = text.split(',').map(|part| part.trim().parse()).collect::<Result<_, _>>();
    strengths
        .map(Lambda::Given)
        .map_err(|_| "expected a number, numbers with commas between, or `auto`".into())
}

/// What `--rbf` says.
#[derive(Debug, Clone, Copy)]
enum Width {
    Auto,
    Given(f64),
}

fn parse_width(text: &str) -> Result<Width, String> {
    if text == "auto" {
        Ok(Width::Auto)
    } else {
        text.parse().map(Width::Given).map_err(|_| "expected a number, or `auto`".into())
    }
}

fn parse_budget(text: &str) -> Result<u64, String> {
    let gibibytes =
        text.parse().ok().filter(|&gibibytes: &f64| gibibytes > 0.0).ok_or("expected a positive number")?;
    Ok((gibibytes * f64::from(1 << 30)) as u64)
}

/// What `--class-weights` says.
#[derive(Debug, Clone)]
pub(super) enum GivenClassWeights {
    Balanced,
    /// Each class as it is written, and its weight.
    Pairs(Vec<(String, f64)>),
}

fn parse_class_weights(text: &str) -> Result<GivenClassWeights, String> {
    if text == "balanced" {
        return Ok(GivenClassWeights::Balanced);
    }
    let pair = |part: &String| {
        let (label, weight) = part.rsplit_once(':')?;
        Some((label.trim().to_string(), weight.trim().parse().ok()?))
    };
    let pairs: Option<Vec<(String, f64)>> = all_names(&[parse_names(text)?]).map(pair).collect();
    pairs.map(GivenClassWeights::Pairs).ok_or_else(|| "expected `balanced`, or pairs such as 0:1,1:20".into())
}
