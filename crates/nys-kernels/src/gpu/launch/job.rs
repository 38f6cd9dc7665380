//! A recorded step with its tensors, and its way through Burn's queue of fused operations.
//!
//! The extension is written out for `Fusion`, as Burn's macro would need fusion to be on in every build.

use std::collections::HashMap;
use std::marker::PhantomData;

use burn::backend::ops::FloatTensorOps;
use burn::backend::tensor::FloatTensor;
use burn::backend::{Backend, Cube, TensorMetadata};
use burn::tensor::{DType, Device, Shape, Tensor};
use burn_cubecl::CubeBackend;
use burn_fusion::custom::{CustomOpIr, HandleContainer, Operation, OperationIr, StreamId, TensorIr};
use burn_fusion::{ExecutionError, Fusion, FusionBackend, FusionRuntime};

use super::dispatch::Orders;
use crate::error::Fallback;
use crate::gpu::trace::pack::OldPack;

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
    pub orders: Orders,
    /// The tensors of the given buffers.
    pub given: Vec<Primitive>,
    pub old_pack: OldPack,
}

impl Job {
    /// Returns the new pack, and the kept buffers. Each buffer is changed in place, unless it has a clone.
    pub fn run(mut self, device: &Device) -> (Tensor<1>, Results) {
        let old_pack = self.old_pack.join(device);
        self.given.extend(old_pack.map(|pack| primitive(pack).expect("the state is on the weights' device")));

        let kept: Vec<usize> = self.orders.compiled.kept().collect();
        let mut outputs = Cube::run_kernels(self.orders, self.given);
        let new_pack = Tensor::from_primitive::<Cube>(outputs.remove(0));
        (new_pack, Results(kept.into_iter().zip(outputs).collect()))
    }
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
        let mut outputs = vec![output(Shape::new([orders.compiled.new_pack_length]), DType::F32)];
        for index in orders.compiled.kept() {
            let buffer = orders.compiled.buffers[index];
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
