//! What to fit, and how.

use nys_core::internal::checks::{check_count, check_positive, check_setting, check_size};
use serde::{Deserialize, Serialize};

use crate::data::class_weights::ClassWeights;
use crate::data::dataset::Dataset;
use crate::data::features::matrix::Features;
use crate::data::labels::Labels;
use crate::error::{Error, Result};
use crate::loss::LinearLoss;

/// The automatic batch gives an epoch this many steps, within the two limits. They were chosen by hand, on
/// the sets of `benches/linear.py`.
const EPOCH_STEPS: usize = 64;
const SMALLEST_BATCH: usize = 8;
const LARGEST_BATCH: usize = 256;
/// The batch size of the paper's preset.
const PAPER_BATCH: usize = 128;

/// The optimizer that fits a model.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Default, Serialize, Deserialize)]
#[non_exhaustive]
pub enum Solver {
    /// Chosen by the data's shape and the penalty, with another to follow if that one is slow or does not converge.
    #[default]
    Auto,
    /// `NysSgd`. Its noise keeps it from small gaps.
    Sgd,
    /// `NysSvrg`.
    Svrg,
    /// `NysNewtonCg`.
    NewtonCg,
    /// L-BFGS behind a sketch, for up to about a thousand columns, or for dense rows. It runs on the host.
    QuasiNewton,
    /// Coordinate ascent in the dual, for wide data such as text. It runs on the host, and does not fit softmax.
    Dual,
    /// Newton's method with a QR factorisation, for features of any scale, or no penalty. It runs on the host,
    /// and a step takes `rows * columns^2` operations.
    Newton,
}

/// Settings of a fit, which minimises `mean(loss) + l2 / 2 * |weights|^2`. Whatever is not set tunes
/// itself.
///
/// ```
/// use burn::tensor::Device;
/// use nys_linear::{Dataset, Features, LinearModelConfig, LinearLoss};
///
/// // y = 2 x + 1
/// let data = Dataset::new(Features::dense(vec![0.0, 1.0, 2.0, 3.0], 1)?, vec![1.0, 3.0, 5.0, 7.0])?;
/// let config = LinearModelConfig::new().with_loss(LinearLoss::LeastSquares).with_intercept(true);
/// let model = config.fit(&data, &Device::default())?.model;
/// assert!((model.weights()[0] - 2.0).abs() < 1e-2 && (model.intercepts()[0] - 1.0).abs() < 1e-2);
/// # Ok::<(), nys_linear::Error>(())
/// ```
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct LinearModelConfig {
    pub(crate) loss: LinearLoss,
    pub(crate) l2: f64,
    pub(crate) intercept: bool,
    pub(crate) positive: Option<Vec<f64>>,
    pub(crate) rbf_gamma: Option<f64>,
    pub(crate) least_squares_start: bool,
    pub(crate) solver: Solver,
    pub(crate) paper: bool,
    pub(crate) lr: Option<f64>,
    pub(crate) damping: Option<f64>,
    pub(crate) rank: Option<usize>,
    pub(crate) batch_size: Option<usize>,
    pub(crate) tolerance: f64,
    pub(crate) max_epochs: usize,
    pub(crate) memory_budget: u64,
    pub(crate) seed: u64,
    pub(crate) class_weights: Option<ClassWeights>,
    pub(crate) standardize: bool,
    pub(crate) auto_rbf: bool,
    pub(crate) landmarks: Option<usize>,
}

impl Default for LinearModelConfig {
    fn default() -> Self {
        Self {
            loss: LinearLoss::default(),
            l2: 1e-4,
            intercept: false,
            positive: None,
            rbf_gamma: None,
            least_squares_start: false,
            solver: Solver::default(),
            paper: false,
            lr: None,
            damping: None,
            rank: None,
            batch_size: None,
            tolerance: 1e-6,
            max_epochs: 500,
            memory_budget: 4 << 30,
            seed: 0,
            class_weights: None,
            standardize: false,
            auto_rbf: false,
            landmarks: None,
        }
    }
}

nys_core::config!(LinearModelConfig {
    /// Default: logistic.
    with_loss(loss: LinearLoss) => loss;
    /// The regularisation strength (the paper's `lambda`). Default: 1e-4.
    with_l2(l2: f64) => l2;
    /// Fits an intercept, which is not penalised. Default: false.
    with_intercept(intercept: bool) => intercept;
    /// Penalises each weight as if its column had a standard deviation of 1, so that units do not matter. A CSV file's
    /// indicators stay 0 and 1. The model is in the data's own scale all the same. Default: false.
    with_standardize(standardize: bool) => standardize;
    /// Makes these labels +1, and all others -1. Default: of two labels, the larger is +1.
    with_positive(positive: Vec<f64>) => positive;
    /// Weighs each row's loss by its class. Default: all classes count alike.
    with_class_weights(class_weights: ClassWeights) => class_weights;
    /// Fits on `exp(-rbf_gamma |x - x_i|^2)` for each training row `x_i`, which takes
    /// `4 rows^2` bytes. Default: on the features themselves.
    with_rbf_gamma(rbf_gamma: f64) => rbf_gamma;
    /// Fits an RBF kernel on landmarks, and chooses its width by validation, at the fit's regularisation strength or with a
    /// [`CrossValidation`](crate::CrossValidation)'s. Default: false.
    with_auto_rbf(auto_rbf: bool) => auto_rbf;
    /// Fits the kernel on at most this many landmarks, in memory that does not follow the square of the rows. The penalty
    /// is then on the kernel's own norm. Default: with a given width, none; otherwise, from the number of rows.
    with_landmarks(landmarks: usize) => landmarks;
    /// Starts from the least-squares fit, as the paper's experiments do. Default: from zero.
    with_least_squares_start(least_squares_start: bool) => least_squares_start;
    /// Default: automatic.
    with_solver(solver: Solver) => solver;
    /// Fixes the step of SGD or SVRG (the paper's `eta`). Default: from the curvature.
    with_lr(lr: f64) => lr;
    /// Fixes the sketch's damping (the paper's `rho`). Default: its smallest eigenvalue.
    with_damping(damping: f64) => damping;
    /// Fixes the sketch's rank. Default: follows the spectrum.
    with_rank(rank: usize) => rank;
    /// Rows in a batch of SGD or SVRG, at most. Default: from the data's size.
    with_batch_size(batch_size: usize) => batch_size;
    /// The gap sought: `objective / minimum - 1`. Default: 1e-6.
    with_tolerance(tolerance: f64) => tolerance;
    /// Epochs or Newton steps allowed. Default: 500.
    with_max_epochs(max_epochs: usize) => max_epochs;
    /// Bytes allowed for the sketch, and again for a kernel matrix, or for softmax's scores. A kernel on landmarks
    /// keeps its rows in an eighth of it, and computes the others in each pass. Default: 4 GiB.
    with_memory_budget(memory_budget: u64) => memory_budget;
    /// Seeds every random choice. Default: 0.
    with_seed(seed: u64) => seed;
});

impl LinearModelConfig {
    /// [`new`](Self::new) with the optimizers' `paper` preset, batches of 128 and a learning rate of 1. The
    /// automatic solver is then SVRG.
    pub fn paper() -> Self {
        Self { paper: true, ..Self::default() }
    }

    /// [`new`](Self::new) with an intercept and standardised columns, which suit a [`Table`](crate::Table).
    pub fn for_tables() -> Self {
        Self { intercept: true, standardize: true, ..Self::default() }
    }

    /// Names the first invalid setting. A fit checks this too.
    pub fn validate(&self) -> Result<()> {
        check_count("rank", self.rank)?;
        check_count("batch_size", self.batch_size)?;
        check_count("max_epochs", self.max_epochs)?;
        check_positive("rbf_gamma", self.rbf_gamma)?;
        check_positive("lr", self.lr)?;
        check_positive("damping", self.damping)?;
        check_size("l2", self.l2)?;
        check_size("tolerance", self.tolerance)?;
        check_count("landmarks", self.landmarks)?;
        if let Some(gamma) = self.rbf_gamma.filter(|_| self.auto_rbf) {
            check_setting("rbf_gamma", gamma, false, "left out, if the width is to be chosen")?;
        }
        if let Some(landmarks) = self.landmarks.filter(|_| !self.auto_rbf && self.rbf_gamma.is_none()) {
            check_setting("landmarks", landmarks as f64, false, "left out, without a kernel")?;
        }
        let is_free = matches!(self.solver, Solver::Auto | Solver::QuasiNewton) && !self.asks_for_steps();
        if self.has_landmarks() && !(is_free && self.rank.is_none() && self.damping.is_none()) {
            return Err(Error::Solver(
                "a kernel on landmarks has a solver of its own, with no step, batch, rank or damping",
            ));
        }
        let stepless = !matches!(self.solver, Solver::Auto | Solver::Sgd | Solver::Svrg);
        let expected = "left out, with the paper's preset: only SGD and SVRG take a step";
        Ok(self.fixed_step().map_or(Ok(()), |lr| check_setting("lr", lr, !stepless, expected))?)
    }

    /// `data` with the class weights as sample weights: the data whose objective a fit minimises.
    pub fn weigh(&self, data: &Dataset) -> Result<Dataset> {
        let Some(weights) = &self.class_weights else { return Ok(data.clone()) };
        weights.apply(data, &Labels::of(data.labels(), self.loss, self.positive.as_deref())?, self.loss)
    }

    pub(crate) fn has_landmarks(&self) -> bool {
        self.auto_rbf || self.landmarks.is_some()
    }

    pub(crate) fn asks_for_steps(&self) -> bool {
        self.fixed_step().is_some() || self.batch_size.is_some()
    }

    /// Whether the choice of solvers is left to the fit.
    pub(crate) fn is_automatic(&self) -> bool {
        self.solver == Solver::Auto && !self.asks_for_steps()
    }

    pub(crate) fn fixed_step(&self) -> Option<f64> {
        self.lr.or(self.paper.then_some(1.0))
    }

    /// A step or damping that the user gave is meant for the data's own scale.
    pub(crate) fn rescales(&self) -> bool {
        self.fixed_step().or(self.damping).is_none()
    }

    pub(crate) fn automatic_batch_size(&self, features: &Features) -> usize {
        let tuned = (features.rows() / EPOCH_STEPS).clamp(SMALLEST_BATCH, LARGEST_BATCH);
        if self.paper { PAPER_BATCH } else { tuned }
    }
}
