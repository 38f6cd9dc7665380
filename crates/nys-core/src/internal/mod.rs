//! What the other nys crates share with this one. It is no part of the API, and any release may change
//! it: those crates pin this one's exact version.

pub mod cells;
pub mod checks;
mod config;
pub mod files;
pub mod host;
pub mod products;
pub mod simd;
pub mod threads;
pub mod tiles;

// Released programs may name these here.
pub use checks::{check_count, check_decay, check_positive, check_setting, check_size};
pub use host::to_host;
pub use products::{LONGEST_PRODUCT, dot, long_matmul};
