//! Write an optimizer's step once, and run it as fused kernels on [Burn](https://burn.dev) tensors.
//!
//! A [`Step`] states its arithmetic through a [`Machine`]. [`run`] then picks one of three:
//!
//! | [`Path`] | For | How it works |
//! |---|---|---|
//! | `CpuKernels` | `flex` and `ndarray` | Vector instructions, in the tensors' own buffers |
//! | `GpuKernels` | The features `wgpu`, `cuda` and `rocm` | Traces the step, and fuses it into the fewest launches |
//! | `Tensors` | f64, and all that the others cannot serve | One of Burn's operations for each of the step's |
//!
//! Kernels calculate in f32. Results in half precision get stochastic rounding.
//!
//! # Example: Muon
//!
//! ```
#![doc = include_str!("../examples/muon.rs")]
//! ```

mod cpu;
mod error;
#[cfg_attr(not(feature = "gpu"), allow(dead_code, reason = "without a GPU, schedules are only printed"))]
mod gpu;
mod lane;
mod machine;
mod operands;
mod rounding;
mod run;
mod step;
mod stored;
mod tensors;

pub use cpu::scratch::Scratch;
pub use error::{Fallback, ShapeError};
#[cfg(feature = "gpu")]
#[doc(hidden)]
pub use gpu::launch::probe;
pub use lane::Lane;
pub use machine::Machine;
pub use operands::{Factor, Output, Side, Source};
pub use rounding::{is_half, widen, working_dtype};
pub use run::{gpu_schedule, run};
pub use step::{Operands, Path, Rounding, Step, Stepped};
pub use stored::{Label, Stored};
pub use tensors::Tensors;
