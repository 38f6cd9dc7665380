//! Newton's method with Nyström-preconditioned conjugate gradients. It is not the paper's.

mod algorithm;
mod config;
mod line_search;
mod optimizer;
mod state;

pub use config::NysNewtonCgConfig;
pub use optimizer::NysNewtonCg;
