//! Newton's method with a QR factorisation, for what the faster solvers cannot fit or prove: features of any
//! scale or shift, and no penalty.
//!
//! It moves all the weights if that is affordable. Otherwise it polishes those of the largest columns.

mod basis;
mod hessian;
mod redundancy;
mod solver;

pub(super) use solver::{Newton, whole_cost};
