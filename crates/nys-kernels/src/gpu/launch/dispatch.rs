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

use super::traffic::{self, Traffic};
use crate::error::Fallback;
use crate::gpu::codegen::layout::{Binding, Layout};
use crate::gpu::codegen::shader::{Shader, Specialised};
use crate::gpu::schedule::ir::{Command, Launch, Memory, Program};
use crate::gpu::schedule::lower::lower;
use crate::gpu::trace::pack::LANES;
use crate::gpu::trace::tracer::{Buffer, Trace, Tracer};
use crate::machine::Machine;
use crate::operands::Source;

/// All that a job needs but its tensors.
#[derive(Debug, Clone)]
pub struct Orders {
    pub program: Arc<Program>,
    pub numbers: Vec<f32>,
    pub buffers: Vec<Buffer>,
    pub has_old_pack: bool,
    pub new_pack_length: usize,
}

/// The tensors that a program works in.
struct Memories {
    old_pack: CubeTensor,
    new_pack: CubeTensor,
    arena: CubeTensor,
    /// A buffer has memory from its first use to its last.
    buffers: Vec<Option<CubeTensor>>,
}

impl Memories {
    fn buffer(&mut self, index: usize, buffer: Buffer) -> &CubeTensor {
        self.buffers[index].get_or_insert_with(|| empty(&self.arena, Shape::new(buffer.dims), buffer.dtype))
    }
}

impl Orders {
    /// The indices of the buffers that are results.
    pub fn kept(&self) -> impl Iterator<Item = usize> {
        (0..self.buffers.len()).filter(|&index| self.buffers[index].is_kept)
    }

    /// Takes each given buffer, and then the old pack if there is one. Returns the new pack, and then each kept buffer.
    pub fn run(&self, mut inputs: Vec<CubeTensor>) -> Vec<CubeTensor> {
        let new_pack = empty(&inputs[0], Shape::new([self.new_pack_length]), DType::F32);
        let arena = empty(&new_pack, Shape::new([LANES * self.program.arena_length.max(1)]), DType::F32);
        let old_pack = inputs.pop_if(|_| self.has_old_pack).map_or_else(|| arena.clone(), into_contiguous);
        let mut given = inputs.into_iter();
        let buffers = self.buffers.iter().map(|&buffer| Some(prepared(given.next()?, buffer))).collect();
        let mut memories = Memories { old_pack, new_pack, arena, buffers };

        for (number, command) in self.program.commands.iter().enumerate() {
            match *command {
                Command::Launch(ref launch) => self.launch(launch, &mut memories),
                Command::Matmul { factors, result } => {
                    memories.buffers[result] = Some(self.matmul(factors, &mut memories));
                }
            }
            let later = &self.program.commands[number + 1..];
            for (index, tensor) in memories.buffers.iter_mut().enumerate() {
                tensor.take_if(|_| {
                    !self.buffers[index].is_kept && !later.iter().any(|command| command.uses(index))
                });
            }
        }
        let new_pack = memories.new_pack.clone();
        [new_pack]
            .into_iter()
            .chain(self.kept().map(|index| memories.buffer(index, self.buffers[index]).clone()))
            .collect()
    }

    fn matmul(&self, factors: [(usize, bool); 2], memories: &mut Memories) -> CubeTensor {
        let [left, right] = factors.map(|(index, is_transposed)| {
            let buffer = self.buffers[index];
            let stack =
                CubeBackend::float_reshape(memories.buffer(index, buffer).clone(), Shape::new(buffer.dims));
            if is_transposed { CubeBackend::float_swap_dims(stack, 1, 2) } else { stack }
        });
        untile(CubeBackend::float_matmul(left, right))
    }

    fn launch(&self, launch: &Launch, memories: &mut Memories) {
        let client = &memories.arena.client.clone();
        let mut launcher = KernelLauncher::new(Shader::settings());
        let (mut bindings, mut arguments) = (Vec::new(), launch.arguments.clone());
        for &(memory, is_written) in &launch.bindings {
            let (tensor, binding) = match memory {
                Memory::OldPack => (&memories.old_pack, Binding::SMALL),
                Memory::NewPack => (&memories.new_pack, Binding::SMALL),
                Memory::Arena => (&memories.arena, Binding::SMALL),
                Memory::Buffer(index) => {
                    let buffer = self.buffers[index];
                    let tensor = memories.buffer(index, buffer);
                    let (layout, first_argument) = (layout(tensor, buffer), arguments.len());
                    arguments.push(buffer.key as usize);
                    arguments.extend(layout.0.iter().flatten().flatten());
                    (
                        tensor,
                        Binding {
                            form: layout.form(tensor.dtype, is_written),
                            is_buffer: true,
                            first_argument,
                        },
                    )
                }
            };
            launcher.register_buffer(tensor.clone().into_buffer_arg(), binding.item_bytes());
            bindings.push(binding);
        }
        let counters = traffic::is_counted().then(|| new_counters(&memories.arena));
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
        let workgroups = CubeCount::Static(launch.strips as u32, self.buffers[0].dims[0] as u32, 1);
        launcher.launch(workgroups, Shader::new(kernel, client), client);
        if let Some(counters) = counters {
            let bytes = client.read_one_unchecked(counters.handle);
            let [whole_loads, whole_stores, small_loads, small_stores] =
                std::array::from_fn(|index| u32::from_bytes(&bytes)[index].into());
            traffic::add(Traffic { whole_loads, whole_stores, small_loads, small_stores });
        }
    }
}

/// A new tensor on the device of `neighbour`, with no values yet.
fn empty(neighbour: &CubeTensor, shape: Shape, dtype: DType) -> CubeTensor {
    empty_device_contiguous_dtype(neighbour.client.clone(), neighbour.device.clone(), shape, dtype)
}

/// A zero for each count of a [`Traffic`].
fn new_counters(neighbour: &CubeTensor) -> CubeTensor {
    let (client, device) = (neighbour.client.clone(), neighbour.device.clone());
    let handle = client.create_from_slice(u32::as_bytes(&[0; 4]));
    CubeTensor::new_contiguous(client, device, Shape::new([4]), handle, DType::U32)
}

fn layout(tensor: &CubeTensor, buffer: Buffer) -> Layout {
    Layout::new(tensor.meta.shape(), tensor.meta.strides(), buffer.dims)
}

/// The `tensor` of a given `buffer`, or a copy if the kernels could not index it, or must not write it.
fn prepared(tensor: CubeTensor, buffer: Buffer) -> CubeTensor {
    let tensor = untile(tensor);
    if u32::try_from(layout(&tensor, buffer).reach()).is_err() {
        return tensor.copy();
    }
    if !buffer.is_written || (tensor.can_mut() && tensor.is_nonoverlapping()) {
        return tensor;
    }
    // Burn's own copy fails on bf16 where the device only stores that.
    let copy = empty(&tensor, tensor.shape(), tensor.dtype);
    copying(buffer).expect("one sweep has a launch").run(vec![tensor, copy]).swap_remove(1)
}

/// The orders that copy one tensor like `buffer` to a second.
fn copying(buffer: Buffer) -> Result<Orders, Fallback> {
    let tracer = Tracer::new(buffer.dims, buffer.dtype, 0);
    let (original, mut copy) = (tracer.given(buffer.dtype, false), tracer.given(buffer.dtype, true));
    (&tracer).update(&mut copy, [Source::Of(&original)], |_, [entry]| entry);
    tracer.keep(&copy, buffer.dtype, 0);
    let Trace { graph, numbers, buffers, new_pack_length, .. } = tracer.finish()?;
    Ok(Orders { program: Arc::new(lower(&graph)?), numbers, buffers, has_old_pack: false, new_pack_length })
}
