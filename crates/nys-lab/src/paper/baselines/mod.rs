//! The paper's first-order and quasi-Newton baselines, on the objectives and kernels of our own optimizers.
//!
//! docs/paper.md says which description each follows.

mod lbfgs;
mod oracle;
pub(crate) mod run;
mod s4qn;

pub use run::{Baseline, BaselineRun};
