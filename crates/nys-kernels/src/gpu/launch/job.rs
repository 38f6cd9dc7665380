//! A recorded step with its tensors, and its way through Burn's queue of fused operations.
//!
//! The extension is written out for `Fusion`, as Burn's macro would need fusion to be on in every build.

use std::collections::HashMap;
use std::marker::PhantomData;
use std::sync::{Arc, LazyLock, Mutex};

use burn::backend::ops::FloatTensorOps;
use burn::backend::tensor::FloatTensor;
use burn::backend::{Backend, Cube, TensorMetadata};
use burn::tensor::{DType, Device, Shape, Tensor};
use burn_cubecl::CubeBackend;
use burn_fusion::custom::{CustomOpIr, HandleContainer, Operation, OperationIr, StreamId, TensorIr};
use burn_fusion::{ExecutionError, Fusion, FusionBackend, FusionRuntime};
use nys_core::internal::threads::lock;

use super::dispatch::Orders;
use super::limits::Limits;
use crate::error::Fallback;
use crate::gpu::schedule::ir::Program;
use crate::gpu::schedule::lower::lower;
use crate::gpu::schedule::print::describe;
use crate::gpu::trace::graph::Graph;
use crate::gpu::trace::pack::Piece;
use crate::gpu::trace::tracer::Trace;

type Compiled = Result<Arc<Program>, Fallback>;

/// The program of each graph so far. A shape has about four. Like CubeCL's kernels, they last as long as the process.
static PROGRAMS: LazyLock<Mutex<HashMap<Graph, Compiled>>> = LazyLock::new(Mutex::default);

pub type Primitive = FloatTensor<Cube>;

pub fn primitive<const D: usize>(tensor: Tensor<D>) -> Result<Primitive, Fallback> {
    tensor.inner().try_into_primitive::<Cube>().map_err(|_| Fallback::Device)
}

/// The buffers that a job kept.
pub struct Results(HashMap<usize, Primitive>);

impl Results {
    /// The buffer of this `index`, in the `shape` that is wanted.
    pub fn take<const D: usize>(&mut self, index: usize, shape: [usize; D]) -> Tensor<D> {
        let (buffer, shape) =
            (self.0.remove(&index).expect("each result has a buffer of its own"), Shape::new(shape));
        Tensor::from_primitive::<Cube>(if buffer.shape() == shape {
            buffer
        } else {
            Cube::float_reshape(buffer, shape)
        })
    }
}

pub struct Job {
    orders: Orders,
    given: Vec<Primitive>,
    pieces: Vec<Piece>,
}

impl Job {
    /// The job for a `trace` and the tensors of its `given` buffers, unless it passes one of the `limits`.
    pub fn new(trace: Trace, given: Vec<Primitive>, limits: &Limits) -> Result<Self, Fallback> {
        let Trace { graph, numbers, buffers, pieces, new_pack_length } = trace;
        let program = lock(&PROGRAMS).entry(graph).or_insert_with_key(compile).clone()?;
        limits.check(&program, &buffers)?;
        let has_old_pack = !pieces.is_empty();
        Ok(Self {
            orders: Orders { program, numbers, buffers, has_old_pack, new_pack_length },
            given,
            pieces,
        })
    }

    /// Returns the new pack, and the kept buffers. Each buffer is changed in place, unless it has a clone.
    pub fn run(mut self, device: &Device) -> (Tensor<1>, Results) {
        let pieces = self.pieces.into_iter().map(|piece| piece.into_numbers(device)).collect::<Vec<_>>();
        let old_pack =
            if pieces.len() > 1 { Some(Tensor::cat(pieces, 0)) } else { pieces.into_iter().next() };
        self.given.extend(old_pack.map(|pack| primitive(pack).expect("the state is on the weights' device")));

        let kept: Vec<usize> = self.orders.kept().collect();
        let mut outputs = Cube::run_kernels(self.orders, self.given);
        let new_pack = Tensor::from_primitive::<Cube>(outputs.remove(0));
        (new_pack, Results(kept.into_iter().zip(outputs).collect()))
    }
}

fn compile(graph: &Graph) -> Compiled {
    log::debug!("new schedule for {} x {:?}:\n{}", graph.matrices, graph.shape, describe(graph)?);
    lower(graph).map(Arc::new)
}

/// A backend that has the kernels.
trait Kernels: Backend {
    /// See [`Orders::run`].
    fn run_kernels(orders: Orders, inputs: Vec<FloatTensor<Self>>) -> Vec<FloatTensor<Self>>;
}

impl Kernels for CubeBackend {
    fn run_kernels(orders: Orders, inputs: Vec<FloatTensor<Self>>) -> Vec<FloatTensor<Self>> {
        orders.run(inputs)
    }
}

impl<B: FusionBackend + Kernels> Kernels for Fusion<B> {
    fn run_kernels(orders: Orders, inputs: Vec<FloatTensor<Self>>) -> Vec<FloatTensor<Self>> {
        let client = inputs[0].client.clone();
        let inputs: Vec<TensorIr> = inputs.into_iter().map(|tensor| tensor.into_ir()).collect();
        let output = |shape, dtype| TensorIr::uninit(client.create_empty_handle(), shape, dtype);
        let mut outputs = vec![output(Shape::new([orders.new_pack_length]), DType::F32)];
        for index in orders.kept() {
            let buffer = orders.buffers[index];
            let shape = if buffer.is_given { inputs[index].shape.clone() } else { Shape::new(buffer.dims) };
            outputs.push(output(shape, buffer.dtype));
        }
        let description = OperationIr::Custom(CustomOpIr::new("nys_step", &inputs, &outputs));
        client.register(
            StreamId::current(),
            description,
            Queued::<B> { orders, inputs, outputs, backend: PhantomData },
        )
    }
}

/// A step that waits in fusion's queue.
#[derive(Debug)]
struct Queued<B> {
    orders: Orders,
    inputs: Vec<TensorIr>,
    outputs: Vec<TensorIr>,
    backend: PhantomData<B>,
}

impl<B: FusionBackend + Kernels> Operation<B::FusionRuntime> for Queued<B> {
    fn execute(
        &self,
        handles: &mut HandleContainer<<B::FusionRuntime as FusionRuntime>::FusionHandle>,
    ) -> Result<(), ExecutionError> {
        // In the order of `into_ir` above: if two are one tensor, the later use takes its handle away.
        let inputs = self.inputs.iter().map(|tensor| handles.get_float_tensor::<B>(tensor)).collect();
        for (output, result) in self.outputs.iter().zip(B::run_kernels(self.orders.clone(), inputs)) {
            handles.register_float_tensor::<B>(&output.id, result);
        }
        Ok(())
    }
}
