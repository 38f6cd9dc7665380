//! The primitives as CubeCL kernels, for wgpu, Metal, CUDA and ROCm. Nothing is read back.
//!
//! A launch costs time, and so does a pass through memory. So this machine does not carry out each primitive
//! as it comes:
//!
//! 1. `recorder` notes a step's operations in a `graph`.
//! 2. `schedule` cuts the graph into the fewest launches, and `passes` joins the operations of a launch that can
//!    share their loads.
//! 3. `program` gives each matrix its place, and describes each launch as a `kernel`. A kernel has its sizes as
//!    arguments, so matrices of many shapes share it.
//! 4. `code` writes a kernel in CubeCL, and `launch` runs it, from Burn's queue of fused operations in `job`.
//!
//! In a launch, each workgroup has a strip of rows or of columns. A sum across the strips is left in parts, which
//! a later launch adds in order. So no result depends on the order in which workgroups run.
//!
//! At the default rank the kernels keep within WebGPU's smallest limits: 256 threads a workgroup, 16 KiB of shared
//! memory, and no plane operations or atomic floats.

mod code;
mod formula;
mod graph;
mod job;
mod kernel;
mod launch;
mod layout;
mod limits;
mod passes;
mod program;
mod recorder;
mod schedule;

pub(in crate::optimizers::kron) use job::{Job, Slot};
pub(in crate::optimizers::kron) use recorder::{Matrix, Recorder};
