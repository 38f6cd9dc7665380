//! Linear and kernel models that tune themselves, on dense or sparse data.
//!
//! A fit that says `Converged` has proven that by a duality gap. [`CrossValidation`] chooses the penalty.
//! [`TableReader`] reads CSV files, and [`LibsvmReader`] LIBSVM files.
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

// Each group of modules uses only itself and those above it.
mod error;
mod loss;
mod math;
mod text;

mod data;

mod config;
mod kernel;

mod objective;

mod model;

mod solvers;

mod fit;

mod io;

pub use config::{LinearModelConfig, Solver};
pub use data::class_weights::ClassWeights;
pub use data::dataset::Dataset;
pub use data::features::matrix::Features;
pub use error::{Error, Result};
pub use fit::cross_validation::{CrossValidation, Selection};
pub use fit::folds::Trial;
pub use fit::path::Fit;
pub use io::csv::notice::{Notice, Reason};
pub use io::csv::reader::TableReader;
pub use io::csv::table::Table;
pub use io::libsvm::LibsvmReader;
pub use loss::LinearLoss;
pub use model::assessment::Assessment;
pub use model::linear_model::{LinearModel, Prediction};
pub use nys_optim::{Error as OptimizerError, Report, Stop};
pub use solvers::optimizers::linear_objective::LinearObjective;
