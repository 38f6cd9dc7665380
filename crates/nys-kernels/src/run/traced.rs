//! A step as a graph of operations, for a GPU.

use std::sync::OnceLock;

use burn::tensor::{DType, Tensor};

use crate::error::Fallback;
use crate::gpu::trace::pack::{OldPack, Piece, Spot};
use crate::gpu::trace::tracer::{Trace, Tracer};
use crate::step::{Operands, Step};
use crate::stored::{Form, Label, Stored};

/// Where a matrix of the state is when the step starts.
#[derive(Debug, Clone, Copy, Hash)]
pub(super) enum Input {
    /// In a tensor of its own, in this precision.
    Tensor(DType),
    Packed(Spot),
}

/// A step's state, as the kernels take it.
pub(super) struct Inputs<S: Step> {
    pub state: S::State<Input>,
    /// The first two buffers hold the weights and the gradient, and the next ones these.
    #[cfg_attr(
        not(feature = "gpu"),
        expect(dead_code, reason = "without a GPU, schedules are only printed")
    )]
    pub per_weight: Vec<Tensor<3>>,
    pub old_pack: OldPack,
}

impl<S: Step> Inputs<S> {
    pub fn new<const D: usize>(operands: &Operands<S, D>) -> Result<Self, Fallback> {
        let (mut per_weight, mut old_pack, error) = (Vec::new(), OldPack::default(), OnceLock::new());
        let state = S::map_state(operands.state.clone(), |label, stored| {
            match (label, stored.fitted(label, operands.stack, &error).0) {
                (Label::Small(_), Form::Packed(pack, spot)) => Input::Packed(old_pack.add_packed(pack, spot)),
                (Label::Small(_), form) => {
                    Input::Packed(old_pack.add(Piece::Stack(Stored(form).into_tensor().into())))
                }
                (Label::PerWeight(_), form) => {
                    Input::Tensor(per_weight.push_mut(Stored(form).into_tensor()).dtype())
                }
            }
        });
        error.get().map_or(Ok(Self { state, per_weight, old_pack }), |_| Err(Fallback::Shapes))
    }
}

/// Where a matrix is once the step has run.
#[derive(Debug, Clone, Copy)]
#[cfg_attr(not(feature = "gpu"), expect(dead_code, reason = "without a GPU, schedules are only printed"))]
pub(super) enum Kept {
    Buffer(usize),
    Packed(Spot),
}

#[cfg_attr(not(feature = "gpu"), expect(dead_code, reason = "without a GPU, schedules are only printed"))]
pub(super) struct Traced {
    pub trace: Trace,
    /// The buffer that holds the new weights.
    pub weights: usize,
    /// The new state's matrices, in the order of `Step::map_state`.
    pub state: Vec<Kept>,
}

pub(super) fn trace<S: Step, const D: usize>(
    step: &S,
    operands: &Operands<S, D>,
) -> Result<Traced, Fallback> {
    let (state_dtype, dtype) = (step.rounding().state_dtype(), operands.weights.dtype());
    let Inputs { state, old_pack, .. } = Inputs::new(operands)?;
    let tracer = Tracer::new(operands.stack, state_dtype, old_pack.length());
    let mut weights = tracer.given(dtype, true);
    let gradient = tracer.given(operands.gradient.dtype(), false);
    let mut state = S::map_state(state, |_, input| match input {
        Input::Tensor(dtype) => tracer.given(dtype, dtype == state_dtype),
        Input::Packed(spot) => tracer.small(spot),
    });

    step.run(&&tracer, &mut weights, gradient, &mut state);

    let (weights, mut kept) = (tracer.keep(&weights, dtype), Vec::new());
    S::map_state(state, |label, matrix| {
        kept.push(match label {
            Label::PerWeight(_) => Kept::Buffer(tracer.keep(&matrix, state_dtype)),
            Label::Small(_) => Kept::Packed(tracer.pack(&matrix)),
        });
    });
    Ok(Traced { trace: tracer.finish()?, weights, state: kept })
}
