//! Linear and kernel models that tune themselves, on dense or sparse data.
//!
//! A fit that says `Converged` has proven its gap to the minimum. [`CrossValidation`] chooses the penalty.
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

// What the user gives and gets.
mod advice;
mod class_weights;
mod config;
mod cross_validation;
mod dataset;
mod error;
mod fit;
mod folds;
mod libsvm;
mod model;
mod model_file;
// From that to a problem in numbers.
mod columns;
mod features;
mod kernel;
mod labels;
mod logistic;
mod loss;
mod problem;
mod task;
mod vectors;
// Solving the problem, and proving the result.
mod duality_gap;
mod solvers;
// The problem as the optimizers of `nys-optim` see it.
mod coordinates;
mod objective;

pub use class_weights::ClassWeights;
pub use config::{LinearModelConfig, Solver};
pub use cross_validation::{CrossValidation, Selection, Trial};
pub use dataset::Dataset;
pub use error::{Error, Result};
pub use features::matrix::Features;
pub use fit::Fit;
pub use libsvm::LibsvmReader;
pub use loss::LinearLoss;
pub use model::LinearModel;
pub use nys_optim::{Error as OptimizerError, Report, Stop};
pub use objective::linear_objective::LinearObjective;
