//! A recorded step with its tensors, and its way through Burn's queue of fused operations.
//!
//! The extension is written out for `Fusion`, as Burn's macro would need fusion to be on in every build.

use std::collections::HashMap;
use std::marker::PhantomData;
use std::sync::{Arc, LazyLock, Mutex};

use burn::backend::tensor::FloatTensor;
use burn::backend::{Backend, Cube};
use burn::tensor::{DType, Shape, Tensor};
use burn_cubecl::CubeBackend;
use burn_fusion::custom::{CustomOpIr, HandleContainer, Operation, OperationIr, StreamId, TensorIr};
use burn_fusion::{ExecutionError, Fusion, FusionBackend, FusionRuntime};
use nys_core::internal::threads::lock;

use super::graph::Graph;
use super::launch::Orders;
use super::limits::Limits;
use super::program::Program;
use crate::optimizers::kron::pack::{ALIGNMENT, LANES};

/// The program of each graph so far. A shape has about four. Like CubeCL's kernels, they last as long as the process.
static PROGRAMS: LazyLock<Mutex<HashMap<Graph, Option<Arc<Program>>>>> = LazyLock::new(Mutex::default);

pub(super) type Primitive = FloatTensor<Cube>;

pub(super) fn primitive<const D: usize>(tensor: Tensor<D>) -> Primitive {
    tensor.inner().try_into_primitive::<Cube>().expect("only a CubeCL device has limits")
}

/// A tensor of the parameter's size.
#[derive(Debug, Clone)]
pub(super) struct Buffer<T> {
    /// `None` for one that the step makes, if it writes it.
    pub tensor: Option<T>,
    pub dtype: DType,
    pub is_written: bool,
    /// Whether it is a result of the step.
    pub is_kept: bool,
    /// The key to its rounding.
    pub key: u32,
}

impl<T> Buffer<T> {
    fn map<U>(self, change: impl FnOnce(T) -> U) -> Buffer<U> {
        let Self { tensor, dtype, is_written, is_kept, key } = self;
        Buffer { tensor: tensor.map(change), dtype, is_written, is_kept, key }
    }
}

/// Names one of a job's results.
#[derive(Debug, Clone, Copy)]
pub(in crate::optimizers::kron) struct Slot(pub(super) usize);

/// The buffers that a job kept.
pub(in crate::optimizers::kron) struct Results(Vec<Option<Primitive>>);

impl Results {
    pub fn take<const D: usize>(&mut self, slot: Slot) -> Tensor<D> {
        Tensor::from_primitive::<Cube>(self.0[slot.0].take().expect("each slot has a buffer of its own"))
    }
}

pub(in crate::optimizers::kron) struct Job {
    orders: Orders,
    buffers: Vec<Buffer<Primitive>>,
    /// One after the other, these are the old pack.
    pieces: Vec<Tensor<1>>,
}

impl Job {
    /// The job, or `None` if it passes one of the `limits`.
    pub(super) fn new(
        graph: Graph,
        numbers: Vec<f32>,
        buffers: Vec<Buffer<Primitive>>,
        pieces: Vec<Tensor<1>>,
        pack_length: usize,
        limits: &Limits,
    ) -> Option<Self> {
        let dims = [graph.matrices, graph.shape[0], graph.shape[1]];
        let program = program(graph)?;
        // A tensor that is only read needs no room. A first step's sums are one f32 zero that stands for all.
        let mut written = buffers.iter().filter(|buffer| buffer.is_written);
        let fits = program.launches.iter().all(|launch| limits.allow_launch(launch, dims[0]))
            && written.all(|buffer| limits.allow_tensor(dims.iter().product(), buffer.dtype.size()))
            && limits.allow_tensor(program.board_length * LANES, size_of::<f32>());
        let orders = Orders { program, numbers, dims, pack_length: pack_length.next_multiple_of(ALIGNMENT) };
        fits.then_some(Self { orders, buffers, pieces })
    }

    /// Returns the new pack's numbers, and the kept buffers. Each buffer is changed in place, unless it has a clone.
    pub fn run(mut self) -> (Tensor<1>, Results) {
        let pack = if self.pieces.len() == 1 { self.pieces.remove(0) } else { Tensor::cat(self.pieces, 0) };
        let is_kept: Vec<bool> = self.buffers.iter().map(|buffer| buffer.is_kept).collect();
        let mut outputs = Cube::run_kernels(self.orders, primitive(pack), self.buffers).into_iter();
        let pack = outputs.next().expect("the pack is the first output");
        let results = is_kept.into_iter().map(|is_kept| is_kept.then(|| outputs.next()).flatten());
        (Tensor::from_primitive::<Cube>(pack), Results(results.collect()))
    }
}

pub(super) fn program(graph: Graph) -> Option<Arc<Program>> {
    lock(&PROGRAMS).entry(graph).or_insert_with_key(|graph| Program::new(graph).map(Arc::new)).clone()
}

/// A backend that has the kernels.
trait Kernels: Backend {
    /// The new pack, and then each kept buffer.
    fn run_kernels(
        orders: Orders,
        pack: FloatTensor<Self>,
        buffers: Vec<Buffer<FloatTensor<Self>>>,
    ) -> Vec<FloatTensor<Self>>;
}

impl Kernels for CubeBackend {
    fn run_kernels(
        orders: Orders,
        pack: FloatTensor<Self>,
        buffers: Vec<Buffer<FloatTensor<Self>>>,
    ) -> Vec<FloatTensor<Self>> {
        orders.run(pack, buffers)
    }
}

impl<B: FusionBackend + Kernels> Kernels for Fusion<B> {
    fn run_kernels(
        orders: Orders,
        pack: FloatTensor<Self>,
        buffers: Vec<Buffer<FloatTensor<Self>>>,
    ) -> Vec<FloatTensor<Self>> {
        let client = pack.client.clone();
        let pack = pack.into_ir();
        let buffers: Vec<_> =
            buffers.into_iter().map(|buffer| buffer.map(|tensor| tensor.into_ir())).collect();
        let inputs: Vec<_> =
            [&pack].into_iter().chain(buffers.iter().flat_map(|it| &it.tensor)).cloned().collect();

        let output = |shape, dtype| TensorIr::uninit(client.create_empty_handle(), shape, dtype);
        let mut outputs = vec![output(Shape::new([orders.pack_length]), DType::F32)];
        for buffer in buffers.iter().filter(|buffer| buffer.is_kept) {
            let shape = buffer.tensor.as_ref().map_or(Shape::new(orders.dims), |tensor| tensor.shape.clone());
            outputs.push(output(shape, buffer.dtype));
        }
        let description = OperationIr::Custom(CustomOpIr::new("nys_kron_step", &inputs, &outputs));
        let queued = Queued::<B> { orders, pack, buffers, outputs, backend: PhantomData };
        client.register(StreamId::current(), description, queued)
    }
}

/// A step that waits in fusion's queue.
#[derive(Debug)]
struct Queued<B> {
    orders: Orders,
    pack: TensorIr,
    buffers: Vec<Buffer<TensorIr>>,
    outputs: Vec<TensorIr>,
    backend: PhantomData<B>,
}

impl<B: FusionBackend + Kernels> Operation<B::FusionRuntime> for Queued<B> {
    fn execute(
        &self,
        handles: &mut HandleContainer<<B::FusionRuntime as FusionRuntime>::FusionHandle>,
    ) -> Result<(), ExecutionError> {
        // In the order of `into_ir` above: if two are one tensor, the later use takes its handle away.
        let mut take = |tensor: TensorIr| handles.get_float_tensor::<B>(&tensor);
        let pack = take(self.pack.clone());
        let buffers = self.buffers.iter().map(|buffer| buffer.clone().map(&mut take)).collect();
        for (output, result) in self.outputs.iter().zip(B::run_kernels(self.orders.clone(), pack, buffers)) {
            handles.register_float_tensor::<B>(&output.id, result);
        }
        Ok(())
    }
}
