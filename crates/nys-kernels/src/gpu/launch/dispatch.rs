//! Giving a program its memory, and launching its kernels.

use std::sync::Arc;

use burn::backend::TensorMetadata;
use burn::backend::ops::FloatTensorOps;
use burn::tensor::{DType, Shape};
use burn_cubecl::CubeBackend;
use burn_cubecl::cubecl::prelude::*;
use burn_cubecl::kernel::{into_contiguous, untile};
use burn_cubecl::ops::numeric::empty_device_contiguous_dtype;
use burn_cubecl::tensor::CubeTensor;

use super::limits::Limits;
use super::probe::{self, timed};
use crate::error::Fallback;
use crate::gpu::codegen::layout::{Binding, Layout};
use crate::gpu::codegen::shader::{Shader, Specialised};
use crate::gpu::schedule::ir::{Command, Launch, Memory, Program};
use crate::gpu::schedule::lower::lower;
use crate::gpu::schedule::print::describe;
use crate::gpu::trace::pack::LANES;
use crate::gpu::trace::tracer::{Buffer, Trace};

/// A program that is within a device's limits, and the memory that it needs.
#[derive(Debug)]
pub struct Compiled {
    program: Program,
    pub buffers: Vec<Buffer>,
    pub new_pack_length: usize,
}

impl Compiled {
    pub fn new(Trace { graph, buffers, new_pack_length }: Trace, limits: &Limits) -> Result<Self, Fallback> {
        let (matrices, shape) = (graph.matrices, graph.shape);
        log::debug!("new schedule for {matrices} x {shape:?}:\n{}", describe(&graph, limits.shared_bytes)?);
        let program = lower(&graph, limits.shared_bytes)?;
        limits.check(&program, &buffers)?;
        Ok(Self { program, buffers, new_pack_length })
    }

    /// The indices of the buffers that are results.
    pub fn kept(&self) -> impl Iterator<Item = usize> {
        (0..self.buffers.len()).filter(|&index| self.buffers[index].is_kept)
    }
}

/// All that one step needs but its tensors.
#[derive(Debug, Clone)]
pub struct Orders {
    pub compiled: Arc<Compiled>,
    pub numbers: Vec<f32>,
    /// The key to each buffer's rounding.
    pub keys: Vec<u32>,
}

/// The tensors that a program works in.
struct Memories<'a> {
    old_pack: CubeTensor,
    new_pack: CubeTensor,
    arena: CubeTensor,
    buffers: &'a [Buffer],
    /// For each buffer, a given tensor that the kernels may only read, and the one that they write. Each has its
    /// memory from its first use to its last.
    read_only: Vec<Option<CubeTensor>>,
    written: Vec<Option<CubeTensor>>,
}

impl<'a> Memories<'a> {
    /// `inputs` are each given buffer, and then the old pack if there is one.
    fn new(compiled: &'a Compiled, mut inputs: Vec<CubeTensor>) -> Self {
        let buffers = &compiled.buffers[..];
        let new_pack = empty(&inputs[0], Shape::new([compiled.new_pack_length]), DType::F32);
        let arena = empty(&new_pack, Shape::new([LANES * compiled.program.arena_length.max(1)]), DType::F32);
        let has_old_pack = inputs.len() > buffers.iter().filter(|buffer| buffer.is_given).count();
        let old_pack = inputs.pop_if(|_| has_old_pack).map_or_else(|| arena.clone(), into_contiguous);
        let (mut read_only, mut written) = (vec![None; buffers.len()], vec![None; buffers.len()]);
        for (index, tensor) in inputs.into_iter().enumerate() {
            let tensor = indexable(tensor, buffers[index]);
            let works_in_place = buffers[index].is_written && tensor.can_mut() && tensor.is_nonoverlapping();
            (if works_in_place { &mut written } else { &mut read_only })[index] = Some(tensor);
        }
        Self { old_pack, new_pack, arena, buffers, read_only, written }
    }

    /// The name of `memory` that no other has.
    fn resolved(&self, memory: Memory) -> Memory {
        match memory {
            Memory::Given(index) if self.read_only[index].is_none() => Memory::Buffer(index),
            _ => memory,
        }
    }

    fn tensor(&mut self, memory: Memory) -> &CubeTensor {
        match memory {
            Memory::OldPack => &self.old_pack,
            Memory::NewPack => &self.new_pack,
            Memory::Arena => &self.arena,
            Memory::Given(index) | Memory::Buffer(index) => match &self.read_only[index] {
                Some(given) if memory == Memory::Given(index) => given,
                given => self.written[index].get_or_insert_with(|| {
                    let Buffer { dims, dtype, .. } = self.buffers[index];
                    empty(
                        &self.arena,
                        given.as_ref().map_or_else(|| Shape::new(dims), CubeTensor::shape),
                        dtype,
                    )
                }),
            },
        }
    }

    /// Frees the buffers that none of the `later` commands uses.
    fn release(&mut self, later: &[Command]) {
        for (index, buffer) in self.buffers.iter().enumerate() {
            if !buffer.is_kept && !later.iter().any(|command| command.uses(index)) {
                (self.read_only[index], self.written[index]) = (None, None);
            }
        }
    }
}

impl Orders {
    /// Takes each given buffer, and then the old pack if there is one. Returns the new pack, and then each kept buffer.
    pub fn run(&self, inputs: Vec<CubeTensor>) -> Vec<CubeTensor> {
        let (mut memories, commands) =
            (Memories::new(&self.compiled, inputs), &self.compiled.program.commands);
        for (number, command) in commands.iter().enumerate() {
            match *command {
                Command::Launch(ref launch) => self.launch(launch, &mut memories),
                Command::Matmul { factors, result } => {
                    memories.written[result] = Some(matmul(factors, &mut memories));
                }
            }
            memories.release(&commands[number + 1..]);
        }
        let Memories { new_pack, mut read_only, mut written, .. } = memories;
        // A buffer that the step did not change is still the given one.
        let kept = self.compiled.kept().filter_map(|index| written[index].take().or(read_only[index].take()));
        [new_pack].into_iter().chain(kept).collect()
    }

    fn launch(&self, launch: &Launch, memories: &mut Memories) {
        let client = &memories.arena.client.clone();
        // This allocates the new ones.
        launch.bindings.iter().for_each(|&(memory, _)| _ = memories.tensor(memory));
        let (bindings, arguments) = timed(|| self.bind(launch, memories));

        let mut launcher = KernelLauncher::new(Shader::settings());
        for (&(memory, _), binding) in launch.bindings.iter().zip(&bindings) {
            if binding.same_as.is_none() {
                let tensor = memories.tensor(memory).clone();
                launcher.register_buffer(tensor.into_buffer_arg(), binding.item_bytes());
            }
        }
        let counters = probe::is_counted().then(|| new_counters(&memories.arena));
        if let Some(counters) = &counters {
            launcher.register_buffer(counters.clone().into_buffer_arg(), size_of::<u32>());
        }
        arguments.iter().for_each(|&argument| launcher.register_scalar(argument as u32));
        launch.numbers.iter().for_each(|&index| launcher.register_scalar(self.numbers[index]));

        let kernel = Specialised {
            kernel: launch.kernel.clone(),
            bindings,
            arguments: arguments.len(),
            numbers: launch.numbers.len(),
            counts: counters.is_some(),
        };
        let workgroups = CubeCount::Static(launch.workgroups as u32, memories.buffers[0].dims[0] as u32, 1);
        launcher.launch(workgroups, Shader::new(kernel, client), client);
        if let Some(counters) = counters {
            let bytes = client.read_one_unchecked(counters.handle);
            probe::add(launch.workgroups, std::array::from_fn(|index| u32::from_bytes(&bytes)[index].into()));
        }
    }

    /// What the kernel must know of each of its tensors, and all its integer arguments.
    fn bind(&self, launch: &Launch, memories: &mut Memories) -> (Vec<Binding>, Vec<usize>) {
        let (mut bindings, mut arguments) = (Vec::<Binding>::new(), launch.arguments.clone());
        for &(memory, _) in &launch.bindings {
            let Some(index) = memory.buffer() else {
                bindings.push(Binding::SMALL);
                continue;
            };
            let is_same =
                |&(other, _): &(Memory, bool)| memories.resolved(other) == memories.resolved(memory);
            if let Some(first) = launch.bindings[..bindings.len()].iter().position(is_same) {
                bindings.push(Binding { same_as: Some(first), ..bindings[first] });
                continue;
            }
            let is_written = launch.bindings.iter().any(|binding| binding.1 && is_same(binding));
            let buffer = memories.buffers[index];
            let (layout, first_argument) = (layout(memories.tensor(memory), buffer), arguments.len());
            arguments.push(self.keys[index] as usize);
            arguments.extend(layout.0.iter().flatten().flatten());
            let form = layout.form(buffer.dtype, is_written);
            bindings.push(Binding { form, is_buffer: true, first_argument, same_as: None });
        }
        (bindings, arguments)
    }
}

fn matmul(factors: [(Memory, bool); 2], memories: &mut Memories) -> CubeTensor {
    let [left, right] = factors.map(|(memory, is_transposed)| {
        let dims =
            memory.buffer().map(|index| memories.buffers[index].dims).expect("a factor is in a buffer");
        let stack = CubeBackend::float_reshape(memories.tensor(memory).clone(), Shape::new(dims));
        if is_transposed { CubeBackend::float_swap_dims(stack, 1, 2) } else { stack }
    });
    untile(CubeBackend::float_matmul(left, right))
}

/// A new tensor on the device of `neighbour`, with no values yet.
fn empty(neighbour: &CubeTensor, shape: Shape, dtype: DType) -> CubeTensor {
    empty_device_contiguous_dtype(neighbour.client.clone(), neighbour.device.clone(), shape, dtype)
}

/// A zero for each count of [`probe::add`].
fn new_counters(neighbour: &CubeTensor) -> CubeTensor {
    let (client, device) = (neighbour.client.clone(), neighbour.device.clone());
    let handle = client.create_from_slice(u32::as_bytes(&[0; 4]));
    CubeTensor::new_contiguous(client, device, Shape::new([4]), handle, DType::U32)
}

fn layout(tensor: &CubeTensor, buffer: Buffer) -> Layout {
    Layout::new(tensor.meta.shape(), tensor.meta.strides(), buffer.dims)
}

/// The `tensor` of a given `buffer`, or a copy if the kernels could not index it.
fn indexable(tensor: CubeTensor, buffer: Buffer) -> CubeTensor {
    let tensor = untile(tensor);
    if u32::try_from(layout(&tensor, buffer).reach()).is_ok() { tensor } else { tensor.copy() }
}
