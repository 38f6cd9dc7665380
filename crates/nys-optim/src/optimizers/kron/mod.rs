//! NysKron: Adam, whitened by Nyström sketches of each matrix's two Kronecker factors. It is not the
//! paper's.
//!
//! A step follows a `Plan`, by the kernel in `host` or by the operations in `tensors`. Now and then
//! it ends with a `review`.

mod algebra;
mod config;
mod constants;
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
