//! What a device allows a kernel.

use burn::tensor::Device;

use super::probe;
use crate::error::Fallback;
use crate::gpu::schedule::grid::{MOST_SHARED_BYTES, THREADS};
use crate::gpu::schedule::ir::{Command, Program};
use crate::gpu::schedule::iterations::most_iterations;
use crate::gpu::trace::pack::LANES;
use crate::gpu::trace::tracer::Buffer;

/// Mesa's software Vulkan silently ends a shader's loops after so many iterations in all. A GPU has no such limit.
const MOST_SOFTWARE_ITERATIONS: usize = 65_535;
/// The kernels' indices have 32 bits. This leaves room for padding.
const MOST_ENTRIES: usize = 1 << 30;

#[derive(Debug, Clone, Copy, Hash)]
pub struct Limits {
    bindings: usize,
    pub shared_bytes: usize,
    /// For one matrix, and the matrices of a stack.
    workgroups: usize,
    matrices: usize,
    iterations: Option<usize>,
    buffer_bytes: u64,
}

impl Limits {
    /// Those of `device`, unless it can run none of the kernels.
    pub fn of(device: &Device) -> Result<Self, Fallback> {
        let client = probe::client(device).filter(|_| probe::kernels_are_on()).ok_or(Fallback::Device)?;
        let (hardware, memory) = (&client.properties().hardware, &client.properties().memory);
        let threads = hardware.max_units_per_cube.min(hardware.max_cube_dim.0) as usize;
        // Burn's `cpu` runtime, which alone counts its cores, is not tested.
        (hardware.num_cpu_cores.is_none() && threads >= THREADS)
            .then_some(Self {
                bindings: hardware.max_bindings as usize,
                shared_bytes: hardware.max_shared_memory_size.min(MOST_SHARED_BYTES),
                workgroups: hardware.max_cube_count.0 as usize,
                iterations: probe::is_software(&client).then_some(MOST_SOFTWARE_ITERATIONS),
                matrices: hardware.max_cube_count.1 as usize,
                buffer_bytes: memory.max_page_size,
            })
            .ok_or(Fallback::Device)
    }

    /// Succeeds if `program` and its `buffers` are within the limits.
    pub fn check(&self, program: &Program, buffers: &[Buffer]) -> Result<(), Fallback> {
        let require = |holds: bool, limit: &'static str| holds.then_some(()).ok_or(Fallback::Limit(limit));
        let require_room = |entries: usize, size: usize| {
            require(
                entries <= MOST_ENTRIES && (entries * size) as u64 <= self.buffer_bytes,
                "a tensor's size",
            )
        };
        require_room(program.arena_length * LANES, size_of::<f32>())?;
        // A tensor that is only read needs no room. It may be a single zero that stands for all its entries.
        for buffer in buffers.iter().filter(|buffer| buffer.is_written) {
            require(buffer.dims[0] <= self.matrices, "the workgroups of a launch")?;
            require_room(buffer.dims.iter().product(), buffer.dtype.size())?;
        }
        for command in &program.commands {
            let Command::Launch(launch) = command else { continue };
            require(launch.bindings.len() <= self.bindings, "the tensors of a launch")?;
            require(launch.workgroups <= self.workgroups, "the workgroups of a launch")?;
            let loops_end = self.iterations.is_none_or(|limit| most_iterations(launch) <= limit);
            require(loops_end, "a thread's loop iterations")?;
        }
        Ok(())
    }
}
