//! Writing a kernel in CubeCL.
//!
//! The files with `#[cube]` functions hold what a thread does. `shader` and `pass` put those together by calling
//! their `expand` forms, which CubeCL's macro generates.

mod arithmetic;
mod buffer;
mod cholesky;
mod context;
mod gather;
mod halves;
mod lanes;
pub mod layout;
mod pass;
pub mod shader;
mod small;
mod sums;
mod tally;
mod thin;
mod tile;
mod workgroup;
