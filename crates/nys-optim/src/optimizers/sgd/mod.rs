//! Nyström-SGD: the paper's Algorithm 1.

mod algorithm;
mod config;
mod guard;
pub(crate) mod optimizer;
mod state;

pub use config::NysSgdConfig;
pub use optimizer::NysSgd;
