//! Linear and kernel models that tune themselves, on dense or sparse data.
//!
//! A fit that says `Converged` has proven its gap to the minimum. [`CrossValidation`] chooses the penalty.
//! [`TableReader`] reads CSV tables, and [`LibsvmReader`] LIBSVM files.
//!
//! ```
//! use burn::tensor::Device;
//! use nys_linear::{Dataset, Features, LinearModelConfig, LinearLoss, Stop};
//!
//! let features = Features::dense(vec![0.0, 1.0, 1.0, 0.0, 0.1, 0.8, 0.9, 0.3], 2)?;
//! let data = Dataset::new(features, vec![0.0, 1.0, 0.0, 1.0])?;
//! let fit = LinearModelConfig::new().with_loss(LinearLoss::Logistic).with_l2(1e-3).fit(&data, &Device::default())?;
//! assert_eq!(fit.report.stop, Some(Stop::Converged));
//! assert_eq!(fit.model.predict(data.features())?, data.labels());
//! # Ok::<(), nys_linear::Error>(())
//! ```

mod api;
mod files;
mod problem;
mod proofs;
mod solvers;

pub use api::assessment::Assessment;
pub use api::class_weights::ClassWeights;
pub use api::config::{LinearModelConfig, Solver};
pub use api::cross_validation::{CrossValidation, Selection};
pub use api::dataset::Dataset;
pub use api::error::{Error, Result};
pub use api::fit::Fit;
pub use api::folds::Trial;
pub use api::model::{LinearModel, Prediction};
pub use api::notice::{Notice, Reason};
pub use api::table::Table;
pub use files::libsvm::LibsvmReader;
pub use files::table::reader::TableReader;
pub use nys_optim::{Error as OptimizerError, Report, Stop};
pub use problem::features::matrix::Features;
pub use problem::loss::LinearLoss;
pub use solvers::optimizers::linear_objective::LinearObjective;
