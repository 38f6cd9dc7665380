//! The step as CubeCL kernels, for f32 on wgpu, Metal, CUDA and ROCm. It reads nothing back.
//!
//! A matrix is cut into tiles, and each tile has a workgroup. A sum over tiles takes two launches: each tile
//! writes its part to a scratch buffer, the board, and the next launch adds the parts in order. So no result
//! depends on the order in which workgroups run.
//!
//! The kernels keep within WebGPU's smallest limits: six tensors a launch, 256 threads a workgroup, 16 KiB of
//! shared memory, and no atomics or plane operations.

mod board;
mod buffers;
mod entries;
mod extension;
mod launch;
mod operands;
mod plain;
mod products;
mod tiles;
mod whitened;

use burn::backend::{Cube, DispatchDevice};
use burn::tensor::{DType, Tensor};

use super::plan::Plan;
use super::state::NysKronState;
use extension::KronStep;
use launch::Job;
use operands::Operands;

/// The kernels' work for this step, or `None` if they do not serve its device, its precision or its size.
pub(super) fn job(plan: &Plan, state: &NysKronState) -> Option<Job> {
    let device = state.momentum.device().inner();
    #[allow(irrefutable_let_patterns, reason = "a build may have no other backend")]
    let DispatchDevice::Cube(device) = device.as_dispatch() else {
        return None;
    };
    let ranks = state.whitening.as_ref().map(|it| [&it.rows, &it.columns].map(|side| side.basis.dims()[1]));
    Job::new(plan, state.momentum.dims(), ranks, &device.client())
        .filter(|_| state.momentum.dtype() == DType::F32)
}

/// The weights, `[matrices, rows, columns]`, and the state after one step.
pub(super) fn step(
    job: Job,
    weights: Tensor<3>,
    grad: Tensor<3>,
    state: NysKronState,
) -> (Tensor<3>, NysKronState) {
    let had_autodiff = weights.device().is_autodiff();
    let operands = Operands {
        weights: primitive(weights),
        momentum: primitive(state.momentum),
        squares: primitive(state.squares),
        peaks: state.peaks.map(primitive),
        activity: primitive(state.activity),
        ignored: primitive(state.ignored),
        whitening: state.whitening.map(|whitening| whitening.map(primitive)),
    };
    let operands = Cube::kron_step(job, primitive(grad), operands);
    let state = NysKronState {
        momentum: tensor(operands.momentum),
        squares: tensor(operands.squares),
        peaks: operands.peaks.map(tensor),
        activity: tensor(operands.activity),
        ignored: tensor(operands.ignored),
        whitening: operands.whitening.map(|whitening| whitening.map(tensor)),
        ..state
    };
    let weights = tensor(operands.weights);
    (if had_autodiff { weights.autodiff() } else { weights }, state)
}

type Primitive = burn::backend::tensor::FloatTensor<Cube>;

fn primitive<const D: usize>(tensor: Tensor<D>) -> Primitive {
    tensor.inner().try_into_primitive::<Cube>().expect("`job` found that the device is CubeCL's")
}

fn tensor<const D: usize>(primitive: Primitive) -> Tensor<D> {
    Tensor::from_primitive::<Cube>(primitive)
}
