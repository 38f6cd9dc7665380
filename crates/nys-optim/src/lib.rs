//! Nyström-curvature optimizers for [Burn](https://burn.dev), on any backend.
//!
//! | Optimizer | For | It takes |
//! |---|---|---|
//! | [`NysKron`] | networks, in place of AdamW | gradients, as any Burn optimizer |
//! | [`NysSgd`] | the paper's Algorithm 1 | a loss closure |
//! | [`NysSvrg`] | the paper's Algorithm 2: convex losses on many samples | batches and a loss closure |
//! | [`NysNewtonCg`] | full-batch problems and high accuracy | a loss closure |
//! | [`NysPreconditioner`] | the paper's preconditioner, in front of any Burn optimizer | a [`ModuleCurvature`] |
//!
//! The paper is ["Nys-Newton: Nyström-Approximated Curvature for Stochastic Optimization"](https://arxiv.org/abs/2110.08577),
//! by Singh, Tankariya and Yamada.
//!
//! "Kron" is for Kronecker: `NysKron` preconditions each weight matrix from both sides. [`WeightAverage`] takes the place
//! of a learning rate schedule.
//!
//! [`Compare`] finds out whether `NysKron` pays on your model, and [`NysKronReport`] shows what it does there.
//!
//! Features: `dataset` makes Burn's `DataLoader` a source of [`Batches`]; `train` adds that,
//! `NysKronMetric`, and `NysLearner`, which runs `NysSgd` and `NysSvrg` under Burn's `Learner`; `plot` draws a
//! comparison as SVG.

// The optimizers themselves.
mod optimizers;
// What all but NysKron share: they see a model as one vector of weights.
mod whole_model;
// How those choose their rank, damping and step.
mod tuning;
// A Burn module and a loss closure as an `Objective`.
mod module;
// `NysSgd` and `NysSvrg` under Burn's `Learner`.
#[cfg(feature = "train")]
mod learner;
// Reading and writing the files that all optimizers are stored in.
mod burnpack;
// Which optimizer is fastest on a user's model.
mod compare;
// Averaging the weights, in place of a schedule.
mod average;
// Warm-up, clipping and the groups that a language model needs.
mod recipes;
// Checking a step's gradients.
mod gradients;
// What the comparison, the reports and the records share.
mod parameters;
mod table;
// Line plots, which the command and the lab draw too. It is no part of the API.
#[cfg(feature = "plot")]
#[doc(hidden)]
pub mod plot;
// For the benchmark of the GPU's kernels. It is no part of the API.
#[cfg(any(feature = "wgpu", feature = "cuda", feature = "rocm"))]
#[doc(hidden)]
pub use nys_kernels::probe;

#[cfg(feature = "train")]
pub use average::averaged::Averaged;
pub use average::weights::WeightAverage;
pub use compare::Compare;
pub use compare::answer::{Comparison, FoundRate, Rung, Shortfall, Standing};
pub use compare::contender::OptimizerSettings;
#[cfg(feature = "train")]
pub use compare::metric::WatchedMetric;
pub use compare::run::{CurvePoint, Run, TrainingResult, ValidationLoss};
#[doc(hidden)]
pub use compare::search;
pub use compare::trial::Trial;
pub use gradients::non_finite_gradients;
#[cfg(feature = "train")]
pub use learner::{builder::NysLearner, model::NysModel};
pub use module::{batches::Batches, curvature::ModuleCurvature, loss::Loss};
pub use nys_core::{Curvature, DenseCurvature, Error, Result, Seed, Sketch, SketchConfig, Space, TestMatrix};
pub use optimizers::kron::config::NysKronConfig;
pub use optimizers::kron::loading::resume;
#[cfg(feature = "train")]
pub use optimizers::kron::metric::NysKronMetric;
pub use optimizers::kron::optimizer::NysKron;
pub use optimizers::kron::report::NysKronReport;
pub use optimizers::kron::report::advice::Advice;
pub use optimizers::kron::report::figures::{ParameterKind, ParameterReport, StepFigures};
pub use optimizers::kron::state::{NysKronState, StepPath};
pub use optimizers::newton_cg::{NysNewtonCg, NysNewtonCgConfig};
pub use optimizers::preconditioner::{NysPreconditioner, NysPreconditionerConfig};
pub use optimizers::sgd::{NysSgd, NysSgdConfig};
pub use optimizers::svrg::{NysSvrg, NysSvrgConfig, Snapshot};
pub use recipes::{clip_by_global_norm, vectors_and_embeddings, warm_up};
pub use whole_model::objective::{Cost, Evaluation, Objective, Pass, Sample};
pub use whole_model::report::{EvaluationCounts, Report, StepError, StepResult, Stop, Warning};
