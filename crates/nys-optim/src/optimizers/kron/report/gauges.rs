//! A parameter's numbers in a report, from its state.

use burn::tensor::Tensor;
use nys_core::internal::products::long_sum;
use nys_kernels::{Stored, widen, working_dtype};

use crate::optimizers::kron::constants::TINY;
use crate::optimizers::kron::plan::Role;
use crate::optimizers::kron::stages::all::MatrixStages;
use crate::optimizers::kron::stages::persistence::DECAY;
use crate::optimizers::kron::state::NysKronState;

/// What the last step did to one parameter.
#[derive(Debug, Clone, Copy)]
pub(super) struct Gauges {
    pub weights: usize,
    /// For a matrix, the share of plain Adam, and the share of the update's squared norm that the sketch clipped.
    pub shares: Option<[f64; 2]>,
    /// The squared norms of the update and of the weights.
    pub update_squared_norm: f64,
    pub weights_squared_norm: f64,
}

/// The matrices that [`Gauges::new`] needs the values of. `weights` is the parameter as a stack.
pub(super) fn measure(state: &NysKronState, weights: Tensor<3>) -> Vec<Stored> {
    let (working, rate) = (working_dtype(weights.dtype()), state.notes.learning_rate);
    let squared_norm = |stack: Tensor<3>| Stored::from(long_sum(long_sum(stack.square(), 2), 1));
    let of_weights = squared_norm(widen(weights, working));
    if let Some(MatrixStages { persistence, spectral_clip, .. }) = state.stages.matrix.as_deref() {
        let [x, s, p] =
            [&spectral_clip.last_squared_norm, &persistence.last_share, &persistence.momentum_squared_norm]
                .map(|number| widen(number.clone().into_tensor(), working));
        // `|E + s P|` is at most `|X| + s |P|`, and the persistence has a running sum of `|P|^2`.
        let of_update = ((x.sqrt() + s * (p * (1.0 - DECAY)).sqrt()) * rate).square();
        return vec![
            of_weights,
            of_update.into(),
            persistence.last_share.clone(),
            spectral_clip.last_rescale.clone(),
        ];
    }

    let stages = state.tensors(working);
    let mean = stages.momentum.sum / state.counts.momentum.unwrap_or(1.0).max(1.0);
    let second_moment = stages.adam.maximum.or(stages.adam.second_moment).unwrap_or_else(|| mean.ones_like());
    let size = second_moment.sqrt() + state.notes.sum_epsilon.max(TINY);
    let mut update = mean * (rate * state.counts.second_moment.sqrt()) / size;
    if let (Role::Table, Some(factor)) = (state.role, stages.table.factor) {
        update = update * factor;
    }
    vec![of_weights, squared_norm(update)]
}

impl Gauges {
    /// Those of a parameter that takes no steps. It has no part in a whole model's.
    pub const FROZEN: Self =
        Self { weights: 0, shares: None, update_squared_norm: 0.0, weights_squared_norm: 0.0 };

    /// From the `values` of what [`measure`] returned. Each has one number for each matrix of the stack.
    pub fn new(weights: usize, values: &[Vec<f64>]) -> Self {
        let mean = |values: &[f64], of: fn(f64) -> f64| {
            values.iter().copied().map(of).sum::<f64>() / values.len() as f64
        };
        let shares = match values {
            [_, _, plain, rescale] => {
                Some([mean(plain, |share| share), mean(rescale, |rescale| 1.0 - rescale.max(1.0).powi(-2))])
            }
            _ => None,
        };
        Self {
            weights,
            shares,
            weights_squared_norm: values[0].iter().sum(),
            update_squared_norm: values[1].iter().sum(),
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
            update_squared_norm: all.iter().map(|gauges| gauges.update_squared_norm).sum(),
            weights_squared_norm: all.iter().map(|gauges| gauges.weights_squared_norm).sum(),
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
        Some((self.update_squared_norm / self.weights_squared_norm).sqrt()).filter(|size| size.is_finite())
    }
}
