//! Nyström-SVRG: the paper's Algorithm 2.

mod algorithm;
mod config;
mod guard;
pub(crate) mod optimizer;
mod state;

pub use config::{NysSvrgConfig, Snapshot};
pub use optimizer::NysSvrg;
