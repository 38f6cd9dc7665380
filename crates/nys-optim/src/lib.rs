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
//! The paper is "Nys-Newton: Nyström-Approximated Curvature for Stochastic Optimization", by Singh,
//! Tankariya and Yamada.
//!
//! Features: `dataset` makes Burn's `DataLoader` a source of [`Batches`]; `train` adds that and
//! `NysLearner`, which runs `NysSgd` and `NysSvrg` under Burn's `Learner`.

mod kron;
#[cfg(feature = "train")]
mod learner;
mod memory;
mod module;
mod newton_cg;
mod objective;
mod preconditioner;
mod problem;
mod progress;
mod record;
mod report;
mod settings;
mod sgd;
mod svrg;
mod tuner;

pub use kron::{NysKron, NysKronConfig, NysKronState};
#[cfg(feature = "train")]
pub use learner::{NysLearner, NysModel};
pub use module::{Batches, Loss, ModuleCurvature};
pub use newton_cg::{NysNewtonCg, NysNewtonCgConfig};
pub use nys_core::{Curvature, DenseCurvature, Error, Result, Seed, Sketch, SketchConfig, Space, TestMatrix};
pub use objective::{Cost, Evaluation, Objective, Pass, Sample};
pub use preconditioner::{NysPreconditioner, NysPreconditionerConfig};
pub use report::{EvaluationCounts, Report, StepError, StepResult, Stop, Warning};
pub use sgd::{NysSgd, NysSgdConfig};
pub use svrg::{NysSvrg, NysSvrgConfig, Snapshot};
