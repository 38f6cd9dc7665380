//! A step by tensor operations.

use burn::tensor::DType;

use crate::error::Fallback;
use crate::rounding::{round_tensor, widen, working_dtype};
use crate::step::{Operands, Path, Step, Stepped};
use crate::stored::Label;
use crate::tensors::Tensors;

pub(super) fn run<S: Step, const D: usize>(
    step: &S,
    operands: Operands<S, D>,
    cause: Fallback,
) -> Stepped<S, D> {
    let Operands { weights, gradient, stack, state } = operands;
    let (shape, dtype, rounding) = (weights.dims(), weights.dtype(), step.rounding());
    let working = working_dtype(dtype);
    let mut weights = weights.cast(working).reshape(stack);
    let gradient = gradient.inner().cast(working).reshape(stack);
    let machine = Tensors::like(&gradient);
    let mut state = S::map_state(state, |label, stored| {
        widen(stored.fitted(label, stack, &machine.error).into_tensor(), working)
    });

    let output = step.run(&&machine, &mut weights, gradient, &mut state);

    let is_in_bf16 = rounding.state_in_bf16 && weights.device().supports_dtype(DType::BF16);
    let state = S::map_state(state, |label, matrix| match label {
        Label::PerWeight(name) if is_in_bf16 => round_tensor(matrix, DType::BF16, rounding.key(name)).into(),
        _ => matrix.into(),
    });
    let weights = round_tensor(weights, dtype, rounding.weights_key()).reshape(shape);
    Stepped {
        weights,
        state,
        path: Path::Tensors(cause),
        output: machine.error.into_inner().map_or(Ok(output), Err),
    }
}
