//! The primitives as CubeCL kernels, for wgpu, Metal, CUDA and ROCm. Nothing is read back.
//!
//! A launch costs time, and so does a pass through memory. So this machine does not carry out each primitive as it
//! comes. It works like a small compiler:
//!
//! 1. [`trace`] records a step's operations as a graph, once for each kind of step.
//! 2. [`schedule`] cuts the graph into the fewest launches, and describes each as a kernel. A kernel has its sizes
//!    as arguments, so matrices of many shapes share it.
//! 3. `codegen` writes a kernel in CubeCL.
//! 4. `launch` runs the kernels, from Burn's queue of fused operations.
//!
//! In a launch, each workgroup has a block of the matrix. A sum across blocks is left in parts, which a later launch
//! adds in order. So no result depends on the order in which workgroups run. Within a launch, threads hand each
//! other values through shared memory only.
//!
//! The kernels need 256 threads a workgroup, and no plane operations or atomic floats.

#[cfg(feature = "gpu")]
mod codegen;
#[cfg(feature = "gpu")]
pub mod launch;
pub mod schedule;
pub mod trace;
