//! Measuring the weights, and Adam's update of them, by the same kernels as a step. So nothing large is converted to
//! f32, or leaves the device.

use burn::tensor::{DType, Tensor};
use nys_core::Seed;
use nys_kernels::Source::Of;
use nys_kernels::{Label, Lane, Machine, Operands, Output, Rounding, Scratch, Step, Stored, formula};

use crate::optimizers::kron::constants::TINY;
use crate::optimizers::kron::state::NysKronState;

/// The squared norm of `weights`, which is a stack. If `state` took Adam's step, also that of its momentum over the root
/// of its second moment.
pub(super) fn squared_norms(state: &NysKronState, weights: Tensor<3>) -> Vec<Stored> {
    let (stages, stack) = (&state.stages, weights.dims());
    let second_moment = stages.adam.maximum.as_ref().or(stages.adam.second_moment.as_ref());
    let second_moment = second_moment.filter(|_| stages.matrix.is_none());
    let moments = second_moment.map(|second_moment| [&stages.momentum.sum, second_moment].map(Stored::clone));
    let step = Measure {
        epsilon: state.notes.sum_epsilon.max(TINY),
        state_in_bf16: stages.momentum.sum.dtype() == DType::BF16,
    };
    let state = Norms { moments, found: Vec::new() };
    let operands = Operands { weights: weights.clone(), gradient: weights, stack, state };
    nys_kernels::run(&step, operands, &Scratch::default()).state.found
}

/// A step that changes nothing.
struct Measure {
    epsilon: f64,
    state_in_bf16: bool,
}

#[derive(Clone)]
struct Norms<T> {
    moments: Option<[T; 2]>,
    found: Vec<T>,
}

impl Step for Measure {
    type State<T: Clone> = Norms<T>;
    type Output = ();

    fn map_state<T: Clone, U: Clone>(norms: Norms<T>, mut change: impl FnMut(Label, T) -> U) -> Norms<U> {
        Norms {
            moments: norms.moments.map(|pair| pair.map(|moment| change(Label::PerWeight("moment"), moment))),
            found: norms.found.into_iter().map(|norm| change(Label::Small("squared_norm"), norm)).collect(),
        }
    }

    fn run<M: Machine>(
        &self,
        machine: &M,
        weights: &mut M::Matrix,
        _: M::Matrix,
        norms: &mut Norms<M::Matrix>,
    ) {
        norms.found.push(machine.sum(Output::Total, [Of(weights)], formula!(|[weight]| weight.square())));
        if let Some([momentum, second_moment]) = &norms.moments {
            let epsilon = self.epsilon;
            norms.found.push(machine.sum(
                Output::Total,
                [Of(momentum), Of(second_moment)],
                formula!(|[sum, moment]| (sum / (moment.sqrt() + epsilon)).square()),
            ));
        }
    }

    fn rounding(&self) -> Rounding {
        let mut rounding = Rounding::new(Seed::new(0));
        rounding.state_in_bf16 = self.state_in_bf16;
        rounding
    }
}
