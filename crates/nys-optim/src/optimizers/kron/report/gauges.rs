//! A parameter's numbers in a report, from its state.

use burn::tensor::Tensor;
use nys_kernels::Stored;

use super::norms::squared_norms;
use crate::optimizers::kron::constants::TINY;
use crate::optimizers::kron::plan::Role;
use crate::optimizers::kron::stages::all::MatrixStages;
use crate::optimizers::kron::stages::persistence::DECAY;
use crate::optimizers::kron::state::NysKronState;

/// What the last step did to one parameter, or to several.
#[derive(Debug, Clone, Copy, Default)]
pub struct Gauges {
    /// The weights that took a matrix's step, and the sum of each of that step's figures over them.
    matrix_weights: f64,
    plain_share: f64,
    clipped_share: f64,
    persistence: f64,
    update_squared_norm: f64,
    weights_squared_norm: f64,
}

/// What the host must know besides a parameter's numbers, to turn them into its gauges.
#[derive(Debug, Clone, Copy)]
pub(super) struct Scales {
    /// In each matrix of the stack.
    weights: f64,
    learning_rate: f64,
    /// Turns the quotient of Adam's two sums into that of its means.
    to_means: f64,
}

/// The matrices that [`Gauges::new`] needs the values of. `weights` is the parameter as a stack.
pub(super) fn measure(state: &NysKronState, weights: Tensor<3>) -> (Scales, Vec<Stored>) {
    let [_, rows, columns] = weights.dims();
    let scales = Scales {
        weights: (rows * columns) as f64,
        learning_rate: state.notes.learning_rate,
        to_means: state.counts.second_moment.sqrt() / state.counts.momentum.unwrap_or(1.0).max(1.0),
    };
    let mut matrices = squared_norms(state, weights);
    if let Some(MatrixStages { persistence, spectral_clip, .. }) = state.stages.matrix.as_deref() {
        let of_clipping = [&spectral_clip.last_squared_norm, &spectral_clip.last_rescale];
        let of_persistence =
            [&persistence.last_share, &persistence.agreement, &persistence.momentum_squared_norm];
        matrices.extend(of_clipping.into_iter().chain(of_persistence).cloned());
    } else if state.role == Role::Table {
        matrices.extend(state.stages.table.factor.clone());
    }
    (scales, matrices)
}

impl Gauges {
    /// From the `values` of what [`measure`] returned. Each has one number for each matrix of the stack.
    pub(super) fn new(scales: Scales, values: &[Vec<f64>]) -> Self {
        let of_matrix = |index: usize| {
            let numbers: Vec<f64> =
                values.iter().filter_map(|stack| stack.get(index).or(stack.first())).copied().collect();
            Self::of_one_matrix(scales, &numbers)
        };
        Self::of_all((0..values.first().map_or(0, Vec::len)).map(of_matrix))
    }

    fn of_one_matrix(Scales { weights, learning_rate, to_means }: Scales, numbers: &[f64]) -> Self {
        match *numbers {
            [weights_squared_norm, x_squared_norm, rescale, share, agreement, p_squared_norms] => {
                // `|E + s P|` is at most `|X| + s |P|`, and the persistence has a running sum of `|P|^2`.
                let norm = x_squared_norm.sqrt() + share * (p_squared_norms * (1.0 - DECAY)).sqrt();
                Self {
                    matrix_weights: weights,
                    plain_share: weights * share,
                    clipped_share: weights * (1.0 - rescale.max(1.0).powi(-2)),
                    persistence: weights * (agreement / (p_squared_norms + TINY)).clamp(-1.0, 1.0),
                    update_squared_norm: (learning_rate * norm).powi(2),
                    weights_squared_norm,
                }
            }
            [weights_squared_norm, of_quotient, ref table_factor @ ..] => {
                let factor = learning_rate * to_means * table_factor.first().unwrap_or(&1.0);
                Self {
                    update_squared_norm: of_quotient * factor * factor,
                    weights_squared_norm,
                    ..Self::default()
                }
            }
            _ => Self::default(),
        }
    }

    /// The gauges of several parameters together.
    pub fn of_all(all: impl IntoIterator<Item = Self>) -> Self {
        all.into_iter().fold(Self::default(), |sum, next| Self {
            matrix_weights: sum.matrix_weights + next.matrix_weights,
            plain_share: sum.plain_share + next.plain_share,
            clipped_share: sum.clipped_share + next.clipped_share,
            persistence: sum.persistence + next.persistence,
            update_squared_norm: sum.update_squared_norm + next.update_squared_norm,
            weights_squared_norm: sum.weights_squared_norm + next.weights_squared_norm,
        })
    }

    fn mean_over_matrices(&self, sum: f64) -> Option<f64> {
        (self.matrix_weights > 0.0).then(|| sum / self.matrix_weights)
    }

    /// With no matrix, all is Adam's.
    pub fn plain_share(&self) -> f64 {
        self.mean_over_matrices(self.plain_share).unwrap_or(1.0)
    }

    pub fn cut_share(&self) -> f64 {
        self.mean_over_matrices(self.clipped_share).unwrap_or(0.0)
    }

    pub fn persistence(&self) -> Option<f64> {
        self.mean_over_matrices(self.persistence)
    }

    /// The update's norm over the weights', or `None` if they are zero or not finite.
    pub fn update_size(&self) -> Option<f64> {
        Some((self.update_squared_norm / self.weights_squared_norm).sqrt()).filter(|size| size.is_finite())
    }
}
