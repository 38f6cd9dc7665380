//! Running a step on the machine that suits it. Each file here moves the operands to one machine, and back.

mod cpu;
#[cfg(feature = "gpu")]
mod gpu;
mod tensors;
mod traced;

use burn::tensor::DType;
use nys_core::internal::host::is_cpu;

use crate::cpu::scratch::Scratch;
use crate::error::{Fallback, ShapeError};
use crate::gpu::schedule::grid::MOST_SHARED_BYTES;
use crate::gpu::schedule::print::describe;
use crate::step::{Operands, Path, Step, Stepped};

/// Runs `step` by kernels if they serve its device, its precision and its size, and otherwise by tensor operations.
/// On a GPU it only queues the work.
pub fn run<S: Step, const D: usize>(step: &S, operands: Operands<S, D>, scratch: &Scratch) -> Stepped<S, D> {
    if let Err(error) = check(&operands) {
        let Operands { weights, state, .. } = operands;
        return Stepped { weights, state, path: Path::Tensors(Fallback::Shapes), output: Err(error) };
    }
    if operands.weights.dtype() == DType::F64 {
        return tensors::run(step, operands, Fallback::Precision(DType::F64));
    }
    if is_cpu(&operands.weights.device()) {
        return cpu::run(step, operands, scratch);
    }
    #[cfg(feature = "gpu")]
    return match crate::gpu::launch::probe::timed(|| gpu::prepare(step, &operands)) {
        Ok(prepared) => prepared.run(operands),
        Err(cause) => tensors::run(step, operands, cause),
    };
    #[cfg(not(feature = "gpu"))]
    tensors::run(step, operands, Fallback::Device)
}

/// The launches that a GPU would run `step` as, with the passes and the operations of each. It needs no GPU.
pub fn gpu_schedule<S: Step, const D: usize>(
    step: &S,
    operands: &Operands<S, D>,
) -> Result<String, Fallback> {
    check(operands).map_err(|_| Fallback::Shapes)?;
    describe(&traced::trace(step, operands)?.trace.graph, MOST_SHARED_BYTES)
}

/// Succeeds if the weights and the gradient are both the stack that they are said to be.
fn check<S: Step, const D: usize>(operands: &Operands<S, D>) -> Result<(), ShapeError> {
    let (shape, gradient, [matrices, rows, columns]) =
        (operands.weights.dims(), operands.gradient.dims(), operands.stack);
    let entries_before = |axis: usize| shape[..axis].iter().product::<usize>();
    let ends_an_axis = |entries: usize| (0..=D).any(|axis| entries_before(axis) == entries);
    let is_stack = ends_an_axis(matrices)
        && ends_an_axis(matrices * rows)
        && entries_before(D) == matrices * rows * columns;
    let fits = is_stack && shape == gradient && !shape.contains(&0);
    fits.then_some(()).ok_or_else(|| ShapeError::new("run", (shape, gradient, operands.stack)))
}
