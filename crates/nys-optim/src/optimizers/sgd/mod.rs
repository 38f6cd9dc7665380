//! Nyström-SGD: the paper's Algorithm 1.

mod algorithm;
mod config;
mod descent;
mod guard;
mod large_models;
pub(crate) mod optimizer;
mod state;

pub use config::NysSgdConfig;
pub use optimizer::NysSgd;
