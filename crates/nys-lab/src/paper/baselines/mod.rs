//! The paper's first-order and quasi-Newton baselines, on the objectives and kernels of our own optimizers.
//!
//! Each follows the paper's description of it and, for the rest, the method's usual form. All have a constant step, and the
//! quasi-Newton ones a memory of 20.
//!
//! - **SVRG** restarts from its last iterate. **Adam** has its usual decays.
//! - **oBFGS** takes its curvature pairs from two gradients of each batch, and adds 0.1 of the step to their difference.
//! - **SQN and SVRG-SQN** take a pair every ten steps: the Hessian of ten batches' samples, times the change of the mean iterate.
//! - **SVRG-LBFGS** takes its pairs from the full gradients of consecutive snapshots.
//! - **S4QN-N and S4QN-F** use the Hessian or the empirical Fisher matrix of up to 256 samples, and L-BFGS on what that misses.
//!   They solve by conjugate gradients. Batches grow by half each epoch. The shift, from `r1` 0.1 and `r2` 10, is over 100 times
//!   the step.
//! - **K-FAC**, in `nys-cli`, draws its labels from the model. It has damping 0.01 and momentum 0.9, updates its factors every
//!   5 steps, and inverts them every 50.

mod lbfgs;
mod oracle;
pub(crate) mod run;
mod s4qn;

pub use run::{Baseline, BaselineRun};
