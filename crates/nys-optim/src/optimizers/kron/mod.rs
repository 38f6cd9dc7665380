//! NysKron: Adam, whitened by Nyström sketches of each matrix's two Kronecker factors. It is not the
//! paper's.
//!
//! A step follows a `Plan`. `tensors` states the rule, and runs anywhere. `host` and `cube` are the same rule
//! as kernels, for a CPU and for a GPU. Now and then a step ends with a `review`.

mod algebra;
mod config;
mod constants;
#[cfg(any(feature = "wgpu", feature = "cuda", feature = "rocm"))]
mod cube;
mod factor;
mod fields;
mod format_1;
mod host;
mod ignored;
mod mailbox;
mod optimizer;
mod plan;
mod record;
mod review;
mod shape;
mod state;
mod tensors;

pub use config::NysKronConfig;
pub use optimizer::NysKron;
pub use state::NysKronState;
