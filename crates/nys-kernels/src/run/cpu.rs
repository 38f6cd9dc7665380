//! A step in the buffers of a CPU backend.

use std::sync::{Arc, OnceLock};

use pulp::Simd;

use crate::cpu::context::Cpu;
use crate::cpu::matrix::Matrix;
use crate::cpu::scratch::Scratch;
use crate::error::ShapeError;
use crate::step::{Operands, Path, Step, Stepped};
use crate::stored::{Form, Label, Stored};

pub(super) fn run<S: Step, const D: usize>(
    step: &S,
    operands: Operands<S, D>,
    scratch: &Scratch,
) -> Stepped<S, D> {
    let Operands { weights, gradient, stack, state } = operands;
    let (shape, dtype, device) = (weights.dims(), weights.dtype(), weights.device());
    let (rounding, error) = (step.rounding(), OnceLock::new());
    let weights_key = || rounding.weights_change_once.then(|| rounding.weights_key());
    let mut weights = Matrix::take(weights.reshape(stack), weights_key);
    let gradient = Matrix::take(gradient.reshape(stack), || None);
    let mut state = S::map_state(state, |label, stored| match (stored.fitted(label, stack, &error), label) {
        (Stored(Form::Cpu(matrix, _)), _) => matrix,
        (stored, Label::PerWeight(name))
            if rounding.state_changes_once && stored.dtype() == rounding.state_dtype() =>
        {
            Matrix::take(stored.into_tensor(), || Some(rounding.key(name)))
        }
        (stored, _) => Matrix::take(stored.into_tensor(), || None),
    });

    let job = Job { step, weights: &mut weights, gradient, state: &mut state, scratch, error: &error };
    let output = pulp::Arch::new().dispatch(job);

    let weights = weights.restore_as(dtype, || rounding.weights_key(), &device).reshape(shape);
    let device = Arc::new(device.inner());
    let state = S::map_state(state, |label, matrix| match label {
        Label::PerWeight(name) => {
            matrix.restore_as(rounding.state_dtype(), || rounding.key(name), &device).into()
        }
        Label::Small(_) => Stored(Form::Cpu(matrix, device.clone())),
    });
    Stepped { weights, state, path: Path::CpuKernels, output: error.into_inner().map_or(Ok(output), Err) }
}

/// A step that waits for the widest vector instructions at hand.
struct Job<'a, S: Step> {
    step: &'a S,
    weights: &'a mut Matrix,
    gradient: Matrix,
    state: &'a mut S::State<Matrix>,
    scratch: &'a Scratch,
    error: &'a OnceLock<ShapeError>,
}

impl<S: Step> pulp::WithSimd for Job<'_, S> {
    type Output = S::Output;

    fn with_simd<V: Simd>(self, simd: V) -> S::Output {
        let Self { step, weights, gradient, state, scratch, error } = self;
        let matrices = weights.dims[0];
        if const { V::F32_LANES > 1 } {
            step.run(&Cpu { simd, matrices, scratch, error }, weights, gradient, state)
        } else {
            // `project` needs a vector to hold a pair of numbers.
            step.run(&Cpu { simd: pulp::Scalar128b, matrices, scratch, error }, weights, gradient, state)
        }
    }
}
