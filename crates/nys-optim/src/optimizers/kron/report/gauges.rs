//! A parameter's numbers in a report, from its state.

use burn::tensor::Tensor;
use nys_core::internal::products::long_sum;

use crate::optimizers::kron::constants::TINY;
use crate::optimizers::kron::rounding::{widen, working_dtype};
use crate::optimizers::kron::state::{NysKronState, Role};

/// What the last step did to one parameter.
#[derive(Debug, Clone, Copy)]
pub(super) struct Gauges {
    pub weights: usize,
    /// For a matrix, the share of plain Adam, and the share of the update's squared norm that the sketch cut.
    pub shares: Option<[f64; 2]>,
    /// The squared norms of the update and of the weights.
    pub update_energy: f64,
    pub weights_energy: f64,
}

/// The tensors that [`Gauges::new`] needs the values of. `weights` is the parameter as a stack.
pub(super) fn measure(state: &NysKronState, weights: Tensor<3>) -> Vec<Tensor<3>> {
    let working = working_dtype(weights.dtype());
    let state = state.clone().map(|tensor| widen(tensor, working));
    let energy = |stack: Tensor<3>| long_sum(long_sum(stack.square(), 2), 1);
    let weights_energy = energy(widen(weights, working));
    let (rate, extras) = (state.notes.rate, &state.stored.extras);
    if let Some(stages) = &state.stored.stages {
        let update_energy = stages.last_energy.clone() * (rate * rate);
        return vec![
            weights_energy,
            update_energy,
            stages.last_steadiness.clone(),
            stages.last_stretch.clone(),
        ];
    }

    let mean = state.momentum().clone() / state.counts.momentum.unwrap_or(1.0).max(1.0);
    let squares = extras.peaks.clone().or(extras.squares.clone()).unwrap_or_else(|| mean.ones_like());
    let mut update =
        mean * (rate * state.counts.squares.sqrt()) / (squares.sqrt() + state.notes.root_floor.max(TINY));
    if let (Role::Table, Some(times)) = (state.role, &extras.table_rate) {
        update = update * times.clone();
    }
    vec![weights_energy, energy(update)]
}

impl Gauges {
    /// From the `values` of what [`measure`] returned. Each has one number for each matrix of the stack.
    pub fn new(weights: usize, values: &[Vec<f64>]) -> Self {
        let mean = |values: &[f64], of: fn(f64) -> f64| {
            values.iter().copied().map(of).sum::<f64>() / values.len() as f64
        };
        let shares = match values {
            [_, _, steadiness, stretch] => Some([
                mean(steadiness, |share| share),
                mean(stretch, |stretch| 1.0 - stretch.max(1.0).powi(-2)),
            ]),
            _ => None,
        };
        Self {
            weights,
            shares,
            weights_energy: values[0].iter().sum(),
            update_energy: values[1].iter().sum(),
        }
    }

    /// The gauges of a whole model. Each matrix's shares count by its number of weights.
    pub fn of_all(all: &[Self]) -> Self {
        let matrices = || all.iter().filter_map(|gauges| Some((gauges.weights as f64, gauges.shares?)));
        let total: f64 = matrices().map(|(weights, _)| weights).sum();
        let mean =
            |index: usize| matrices().map(|(weights, shares)| weights * shares[index]).sum::<f64>() / total;
        Self {
            weights: all.iter().map(|gauges| gauges.weights).sum(),
            shares: (total > 0.0).then(|| [mean(0), mean(1)]),
            update_energy: all.iter().map(|gauges| gauges.update_energy).sum(),
            weights_energy: all.iter().map(|gauges| gauges.weights_energy).sum(),
        }
    }

    /// With no matrix, all is Adam's.
    pub fn plain_share(&self) -> f64 {
        self.shares.map_or(1.0, |[plain, _]| plain)
    }

    pub fn cut_share(&self) -> f64 {
        self.shares.map_or(0.0, |[_, cut]| cut)
    }

    /// The update's norm over the weights', or `None` if they are zero or not finite.
    pub fn update_size(&self) -> Option<f64> {
        Some((self.update_energy / self.weights_energy).sqrt()).filter(|size| size.is_finite())
    }
}
