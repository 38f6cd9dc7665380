//! Self-tuning: the sketch's rank, samples and damping, and the step. None of it is the paper's.
//!
//! Unless a constant names another source, it was chosen by hand on the convex problems of `nys-lab paper`
//! and on the lab's `mlp`.

pub(crate) mod cost;
pub(crate) mod rank;
pub(crate) mod request;
pub(crate) mod sketch_tuner;
pub(crate) mod step;
