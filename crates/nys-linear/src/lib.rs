//! Linear and kernel models that tune themselves, on dense or sparse data.
//!
//! Gradients and curvature products are in closed form, and the optimizers are those of `nys-optim`.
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

mod config;
mod coordinates;
mod dataset;
mod error;
mod features;
mod fit;
mod kernel;
mod labels;
mod libsvm;
mod loss;
mod model;
mod objective;

pub use config::{LinearModelConfig, Solver};
pub use dataset::Dataset;
pub use error::{Error, Result};
pub use features::matrix::Features;
pub use fit::Fit;
pub use libsvm::LibsvmReader;
pub use loss::LinearLoss;
pub use model::LinearModel;
pub use nys_optim::{Error as OptimizerError, Report, Stop};
pub use objective::linear_objective::LinearObjective;
