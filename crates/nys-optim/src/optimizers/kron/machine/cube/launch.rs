//! Giving a program its memory, and launching its kernels.

use std::sync::Arc;

use burn::backend::TensorMetadata;
use burn::tensor::{DType, Shape};
use burn_cubecl::cubecl::prelude::*;
use burn_cubecl::kernel::{into_contiguous, untile};
use burn_cubecl::ops::numeric::empty_device_contiguous_dtype;
use burn_cubecl::tensor::CubeTensor;

use super::code::{Binding, Shader, Specialised};
use super::formula::Node;
use super::graph::{Graph, Home, Operation, Read, Value, Work};
use super::job::{Buffer, program};
use super::layout::Layout;
use super::program::{Launch, Memory, Program};
use crate::optimizers::kron::pack::LANES;
use crate::traffic::{self, Traffic};

/// All that a job needs but its tensors.
#[derive(Debug, Clone)]
pub(super) struct Orders {
    pub program: Arc<Program>,
    pub numbers: Vec<f32>,
    /// The parameter's stack.
    pub dims: [usize; 3],
    pub pack_length: usize,
}

/// The tensors that a program works in.
struct Memories {
    old_pack: CubeTensor,
    new_pack: CubeTensor,
    board: CubeTensor,
    buffers: Vec<Buffer<CubeTensor>>,
}

impl Orders {
    /// Returns the new pack, and then each kept buffer.
    pub fn run(&self, pack: CubeTensor, mut buffers: Vec<Buffer<CubeTensor>>) -> Vec<CubeTensor> {
        for buffer in &mut buffers {
            buffer.tensor = match buffer.tensor.take() {
                Some(tensor) => Some(self.prepared(tensor, buffer.is_written, &pack)),
                None => buffer.is_written.then(|| empty(&pack, Shape::new(self.dims), buffer.dtype)),
            };
        }
        let memories = Memories {
            new_pack: empty(&pack, Shape::new([self.pack_length]), DType::F32),
            board: empty(&pack, Shape::new([LANES * self.program.board_length.max(1)]), DType::F32),
            old_pack: into_contiguous(pack),
            buffers,
        };
        self.program.launches.iter().for_each(|launch| self.launch(launch, &memories));
        let kept =
            memories.buffers.into_iter().filter(|buffer| buffer.is_kept).flat_map(|buffer| buffer.tensor);
        [memories.new_pack].into_iter().chain(kept).collect()
    }

    fn layout(&self, tensor: &CubeTensor) -> Layout {
        Layout::new(tensor.meta.shape(), tensor.meta.strides(), self.dims)
    }

    /// `tensor`, or a copy if the kernels could not index it, or must not write it.
    fn prepared(&self, tensor: CubeTensor, is_written: bool, pack: &CubeTensor) -> CubeTensor {
        let tensor = untile(tensor);
        if u32::try_from(self.layout(&tensor).reach()).is_err() {
            return tensor.copy();
        }
        if !is_written || (tensor.can_mut() && tensor.is_nonoverlapping()) {
            return tensor;
        }
        // Burn's own copy fails on bf16 where the device only stores that.
        let program = program(copying(self.dims)).expect("one sweep has a launch");
        let copy = empty(&tensor, tensor.shape(), tensor.dtype);
        let buffer = |tensor: CubeTensor, is_written| Buffer {
            dtype: tensor.dtype,
            tensor: Some(tensor),
            is_written,
            is_kept: is_written,
            key: 0,
        };
        let buffers = vec![buffer(tensor, false), buffer(copy.clone(), true)];
        let memories =
            Memories { old_pack: pack.clone(), new_pack: pack.clone(), board: pack.clone(), buffers };
        program.launches.iter().for_each(|launch| self.launch(launch, &memories));
        copy
    }

    fn launch(&self, launch: &Launch, memories: &Memories) {
        let client = &memories.old_pack.client;
        let mut launcher = KernelLauncher::new(Shader::settings());
        let (mut bindings, mut words) = (Vec::new(), launch.words.clone());
        for &(memory, is_written) in &launch.bindings {
            let (tensor, binding) = match memory {
                Memory::OldPack => (&memories.old_pack, Binding::Small),
                Memory::NewPack => (&memories.new_pack, Binding::Small),
                Memory::Board => (&memories.board, Binding::Small),
                Memory::Buffer(index) => {
                    let Buffer { tensor, key, .. } = &memories.buffers[index];
                    let tensor = tensor.as_ref().expect("a buffer that is read was given or written");
                    let (layout, first_word) = (self.layout(tensor), words.len());
                    words.push(*key as usize);
                    words.extend(layout.0.iter().flatten().flatten());
                    (tensor, Binding::Buffer { form: layout.form(tensor.dtype, is_written), first_word })
                }
            };
            launcher.register_buffer(tensor.clone().into_buffer_arg(), binding.item_bytes());
            bindings.push(binding);
        }
        let counters = traffic::is_counted().then(|| new_counters(&memories.old_pack));
        if let Some(counters) = &counters {
            launcher.register_buffer(counters.clone().into_buffer_arg(), size_of::<u32>());
        }
        words.iter().for_each(|&word| launcher.register_scalar(word as u32));
        launch.numbers.iter().for_each(|&index| launcher.register_scalar(self.numbers[index]));

        let kernel = Specialised {
            kernel: launch.kernel.clone(),
            bindings,
            words: words.len(),
            numbers: launch.numbers.len(),
            counts: counters.is_some(),
        };
        let workgroups = CubeCount::Static(launch.strips as u32, self.dims[0] as u32, 1);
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

/// The graph that copies the first buffer to the second.
fn copying([matrices, rows, columns]: [usize; 3]) -> Graph {
    let shape = [rows, columns];
    let work =
        Work::Sweep { nodes: vec![Node::Load(Read::Entry(0))], results: vec![(0, 1)], sums: Vec::new() };
    Graph {
        matrices,
        shape,
        values: (0..2).map(|index| Value { shape, home: Home::Buffer(index) }).collect(),
        operations: vec![Operation { domain: shape, work, replaces: Vec::new() }],
        kept: vec![1],
    }
}
