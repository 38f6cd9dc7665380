//! The stages of a step, for any [`Machine`](nys_kernels::Machine). Each declares its own state through [`field`].
//!
//! Formulas show a matrix with its `S` rows as the short side, and its `L` columns as the long. Squares, roots and
//! quotients act on each entry. Thin matrices are stored with one vector in each row.
//!
//! The tuned constants were chosen on the tasks of `nys-lab race` that are not held out. Those of `persistence`,
//! `spikes`, `apply` and `newton_schulz` were first chosen on twenty other small tasks.

pub mod adam;
pub mod all;
pub mod apply;
pub mod bursts;
pub mod decay;
pub mod factored;
pub mod field;
pub mod gradient;
pub mod momentum;
pub mod newton_schulz;
pub mod persistence;
mod random_basis;
pub mod rotated_adam;
pub mod screen;
pub mod setup;
pub mod spectral_clip;
pub mod spikes;
pub mod subspace;
pub mod table;
