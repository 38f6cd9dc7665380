//! What a device allows a kernel.

use burn::backend::DispatchDevice;
use burn::tensor::Device;

use crate::error::Fallback;
use crate::gpu::schedule::ir::{Command, Launch, Load, Pass, Program, Step};
use crate::gpu::schedule::strips::{STRIP, THREADS, TILE_LENGTH};
use crate::gpu::trace::graph::Node;
use crate::gpu::trace::pack::LANES;
use crate::gpu::trace::tracer::Buffer;

/// Mesa's software Vulkan silently ends a shader's loops after this many iterations in all. It cannot be told from a
/// GPU, so every device is held to it.
const MOST_ITERATIONS: usize = 65_535;
/// The kernels' indices have 32 bits. This leaves room for padding.
const MOST_ENTRIES: usize = 1 << 30;

#[derive(Debug, Clone, Copy)]
pub struct Limits {
    bindings: usize,
    shared_bytes: usize,
    matrices: usize,
    buffer_bytes: u64,
}

impl Limits {
    /// Those of `device`, unless it can run none of the kernels.
    pub fn of(device: &Device) -> Result<Self, Fallback> {
        #[allow(irrefutable_let_patterns, reason = "a build may have no other backend")]
        let DispatchDevice::Cube(device) = device.as_dispatch() else { return Err(Fallback::Device) };
        let client = device.client();
        let (hardware, memory) = (&client.properties().hardware, &client.properties().memory);
        let threads = hardware.max_units_per_cube.min(hardware.max_cube_dim.0) as usize;
        // Burn's `cpu` runtime, which alone counts its cores, has no barrier for global memory.
        (hardware.num_cpu_cores.is_none() && threads >= THREADS)
            .then_some(Self {
                bindings: hardware.max_bindings as usize,
                shared_bytes: hardware.max_shared_memory_size,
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
            require(launch.shared_bytes() <= self.shared_bytes, "shared memory")?;
            require(iterations(launch) <= MOST_ITERATIONS, "a thread's loop iterations")?;
        }
        Ok(())
    }
}

/// An upper bound on the iterations of all loops of one thread.
fn iterations(launch: &Launch) -> usize {
    let of_step = |step: &Step| match step {
        Step::Pass(pass) => pass_iterations(pass, launch),
        Step::Cholesky { gram, .. } => {
            let (rank, pitch) = (launch.arguments[gram.rows], launch.arguments[gram.pitch]);
            (rank + 2 + LANES) * ((rank * pitch).div_ceil(THREADS) + 2)
        }
    };
    launch.kernel.steps.iter().map(of_step).sum()
}

fn pass_iterations(pass: &Pass, launch: &Launch) -> usize {
    let (outer_side, shape) = (pass.tiling.outer(), pass.tiling.shape());
    let length = |axis: usize| launch.arguments[pass.domain[axis]];
    let outer_length =
        if pass.is_split { launch.arguments[launch.kernel.strip_width] } else { length(outer_side.axis()) };
    let outer = outer_length.div_ceil(shape[outer_side.axis()]);
    let inner = length(outer_side.other().axis()).div_ceil(shape[outer_side.other().axis()]);

    let rank_of = |node: &Node<Load>| match node {
        Node::Load(Load::Product(left, _)) => pass.staged[*left].rank + 1,
        _ => 0,
    };
    let projected: usize = pass.projections.iter().map(|it| pass.staged[it.1].rank.div_ceil(STRIP)).sum();
    let in_a_tile =
        pass.nodes.iter().map(rank_of).sum::<usize>() + (pass.sums.len() + projected) * (STRIP + 2 * LANES);
    let after_tiles = pass.sums.len() * (TILE_LENGTH + STRIP);
    let rolled = usize::from(!pass.unrolls);
    outer * (inner * (1 + rolled * in_a_tile) + 2 + projected * 2 * LANES + rolled * after_tiles)
        + pass.sums.len() * 3 * STRIP
}
