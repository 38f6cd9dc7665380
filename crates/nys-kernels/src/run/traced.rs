//! A step as a graph of operations, for a GPU.

use burn::tensor::Tensor;

use crate::error::Fallback;
use crate::gpu::trace::pack::{Piece, Spot};
use crate::gpu::trace::tracer::{Trace, Tracer};
use crate::step::{Operands, Step};
use crate::stored::{Form, Label, Stored};

/// Where a matrix of the state is once the step has run.
#[derive(Debug, Clone, Copy)]
#[cfg_attr(not(feature = "gpu"), expect(dead_code, reason = "without a GPU, schedules are only printed"))]
pub(super) enum Kept {
    Buffer(usize),
    Packed(Spot),
}

#[cfg_attr(not(feature = "gpu"), expect(dead_code, reason = "without a GPU, schedules are only printed"))]
pub(super) struct Traced<S: Step> {
    pub trace: Trace,
    /// The first two buffers hold the weights and the gradient, and the next ones these.
    pub per_weight: Vec<Tensor<3>>,
    /// The buffer that holds the new weights.
    pub weights: usize,
    pub state: S::State<Kept>,
    pub output: S::Output,
}

pub(super) fn trace<S: Step, const D: usize>(
    step: &S,
    operands: &Operands<S, D>,
) -> Result<Traced<S>, Fallback> {
    let (rounding, dtype) = (step.rounding(), operands.weights.dtype());
    let tracer = Tracer::new(operands.stack, rounding.state_dtype(), rounding.key("scratch"));
    let mut weights = tracer.given(dtype, true);
    let gradient = tracer.given(operands.gradient.dtype(), false);
    let mut per_weight = Vec::new();
    let mut state = S::map_state(operands.state.clone(), |label, stored| {
        let stored = stored.fitted(label, operands.stack, &tracer.error);
        match (label, stored.0) {
            (Label::Small(_), Form::Packed(pack, spot)) => tracer.packed(pack, spot),
            (Label::Small(_), form) => tracer.small(Piece::Stack(Stored(form).into_tensor().into())),
            (Label::PerWeight(_), form) => {
                let tensor = per_weight.push_mut(Stored(form).into_tensor());
                tracer.given(tensor.dtype(), tensor.dtype() == rounding.state_dtype())
            }
        }
    });

    let output = step.run(&&tracer, &mut weights, gradient, &mut state);

    let weights = tracer.keep(&weights, dtype, rounding.weights_key());
    let state = S::map_state(state, |label, matrix| match label {
        Label::PerWeight(name) => {
            Kept::Buffer(tracer.keep(&matrix, rounding.state_dtype(), rounding.key(name)))
        }
        Label::Small(_) => Kept::Packed(tracer.pack(&matrix)),
    });
    Ok(Traced { trace: tracer.finish()?, per_weight, weights, state, output })
}
