//! `NysSgd` and `NysSvrg` under Burn's `Learner`.
//!
//! The `Learner` hands its optimizer only gradients, while curvature needs the batch. So the model
//! is wrapped: its training step notes each batch, and its `optimize` hook steps on the noted ones.

pub(crate) mod builder;
mod checkpoint_adapter;
pub(crate) mod model;
mod replicas;
mod run;
