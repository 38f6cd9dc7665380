//! The backend extension that hands a step to the kernels.
//!
//! It is written out for `Fusion`, as Burn's macro would need fusion to be on in every build.

use std::marker::PhantomData;

use burn::backend::Backend;
use burn::backend::tensor::FloatTensor;
use burn_cubecl::CubeBackend;
use burn_fusion::custom::{CustomOpIr, HandleContainer, Operation, OperationIr, StreamId, TensorIr};
use burn_fusion::{ExecutionError, Fusion, FusionBackend, FusionRuntime};

use super::launch::Job;
use super::operands::Operands;

/// A backend that has NysKron's kernels.
pub(super) trait KronStep: Backend {
    /// The operands after a step on `grad`. Each is changed in place, unless it has a clone.
    fn kron_step(
        job: Job,
        grad: FloatTensor<Self>,
        operands: Operands<FloatTensor<Self>>,
    ) -> Operands<FloatTensor<Self>>;
}

impl KronStep for CubeBackend {
    fn kron_step(
        job: Job,
        grad: FloatTensor<Self>,
        operands: Operands<FloatTensor<Self>>,
    ) -> Operands<FloatTensor<Self>> {
        job.run(grad, operands)
    }
}

impl<B: FusionBackend + KronStep> KronStep for Fusion<B> {
    fn kron_step(
        job: Job,
        grad: FloatTensor<Self>,
        operands: Operands<FloatTensor<Self>>,
    ) -> Operands<FloatTensor<Self>> {
        let client = grad.client.clone();
        let grad = grad.into_ir();
        let before = operands.map(|tensor| tensor.into_ir());
        let successor = |old: TensorIr| TensorIr::uninit(client.create_empty_handle(), old.shape, old.dtype);
        let after = before.clone().map(successor);

        let inputs = [vec![grad.clone()], before.clone().into_vec()].concat();
        let description = CustomOpIr::new("nys_kron_step", &inputs, &after.clone().into_vec());
        let queued = Queued::<B> { job, grad, before, after: after.clone(), backend: PhantomData };
        let mut outputs =
            client.register(StreamId::current(), OperationIr::Custom(description), queued).into_iter();
        after.map(|_| outputs.next().expect("fusion returns a tensor for each output"))
    }
}

/// A step that waits in fusion's queue.
#[derive(Debug)]
struct Queued<B> {
    job: Job,
    grad: TensorIr,
    before: Operands<TensorIr>,
    after: Operands<TensorIr>,
    backend: PhantomData<B>,
}

impl<B: FusionBackend + KronStep> Operation<B::FusionRuntime> for Queued<B> {
    fn execute(
        &self,
        handles: &mut HandleContainer<<B::FusionRuntime as FusionRuntime>::FusionHandle>,
    ) -> Result<(), ExecutionError> {
        // In the order of `into_ir` above: if two are one tensor, the later use takes its handle away.
        let grad = handles.get_float_tensor::<B>(&self.grad);
        let operands = self.before.clone().map(|tensor| handles.get_float_tensor::<B>(&tensor));
        let results = B::kron_step(self.job, grad, operands).into_vec();
        for (output, result) in self.after.clone().into_vec().iter().zip(results) {
            handles.register_float_tensor::<B>(&output.id, result);
        }
        Ok(())
    }
}
