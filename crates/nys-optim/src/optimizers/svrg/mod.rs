//! Nyström-SVRG: the paper's Algorithm 2.

mod algorithm;
mod config;
mod guard;
mod on_data;
pub(crate) mod optimizer;
mod state;

pub use config::{NysSvrgConfig, Snapshot};
pub use optimizer::NysSvrg;
