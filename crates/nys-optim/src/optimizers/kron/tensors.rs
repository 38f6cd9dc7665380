//! The step as operations on Burn's tensors, for any device. It reads nothing back.

use burn::tensor::{Bool, Tensor};
use nys_core::internal::products::{long_matmul, long_sum};

use super::constants::{ACTIVITY_DECAY, ENERGY_DECAY, HUGE, LONGEST_ENTRY, TINY};
use super::plan::Plan;
use super::state::{NysKronState, Whitening};

/// The weights after one step, `[matrices, rows, columns]`.
pub(super) fn step(plan: &Plan, weights: Tensor<3>, grad: Tensor<3>, state: &mut NysKronState) -> Tensor<3> {
    let [matrices, rows, _] = grad.dims();
    let energies = squared_norms(grad.clone());
    let energy = if matrices == 1 { energies.clone() } else { energies.clone().sum_dim(0) };
    // `is_nan` and `is_inf` test bits on a GPU, where fast math may take every number in a comparison as finite.
    let broken = energy.clone().is_finite().bool_not().bool_or(energy.greater_equal_scalar(HUGE));
    state.ignored.inplace(|ignored| ignored.clone().mask_where(broken.clone().reshape([1]), ignored + 1.0));
    let grad = grad.mask_fill(broken.clone().expand(weights.dims()), 0.0);

    state.momentum.inplace(|momentum| momentum * plan.momentum_decay + grad.clone());
    state.squares.inplace(|squares| squares * plan.squares_decay + grad.clone().square());
    let mut size = state.squares.clone().sqrt() + plan.epsilon;
    if plan.observes && rows > 1 {
        let touched = grad.clone().abs().max_dim(2).sign();
        state.activity.inplace(|activity| activity * ACTIVITY_DECAY + touched);
        if let Some(whitening) = &mut state.whitening {
            observe(whitening, grad / size.clone() * plan.gradient_scale, plan.curvature_decay);
        }
    }
    if let Some(peaks) = &mut state.peaks {
        peaks.inplace(|peaks| (peaks * plan.peaks_kept).max_pair(state.squares.clone()));
        size = peaks.clone().sqrt() + plan.epsilon;
    }

    let mut update = state.momentum.clone() / size * plan.adam_scale;
    if let Some(whitening) = &mut state.whitening {
        let is_idle = energies.equal_scalar(0.0).bool_or(broken.expand([matrices, 1, 1]));
        update = corrected(plan, whitening, update, is_idle);
    }
    decayed(plan, weights, &state.momentum) - update * plan.rate
}

/// NysKron's update from Adam's. `is_idle` marks the matrices that have no gradient, `[matrices, 1, 1]`.
fn corrected(plan: &Plan, whitening: &mut Whitening, adam: Tensor<3>, is_idle: Tensor<3, Bool>) -> Tensor<3> {
    let limit = adam.clone().abs() * LONGEST_ENTRY;
    let whitened = whiten(whitening, adam.clone()).min_pair(limit.clone()).max_pair(-limit);

    let energy = squared_norms(adam.clone());
    let Whitening { adam_energy, whitened_energy, .. } = whitening;
    adam_energy.inplace(|sum| sum * ENERGY_DECAY + energy.clone());
    whitened_energy.inplace(|sum| sum * ENERGY_DECAY + squared_norms(whitened.clone()));
    let stretch = (adam_energy.clone() / whitened_energy.clone().clamp_min(TINY)).sqrt();

    let [_, rows, columns] = adam.dims();
    let excess = energy / (rows * columns) as f64 - plan.noise_level;
    let adam_share = (excess * plan.share_slope).clamp(0.0, 1.0).mask_fill(is_idle, 1.0);
    whitened * (stretch * (-adam_share.clone() + 1.0)) + adam * adam_share
}

/// Shortens `update` along the sketches' directions, on both sides.
fn whiten(Whitening { rows, columns, .. }: &Whitening, update: Tensor<3>) -> Tensor<3> {
    let along_rows = long_matmul(rows.basis.clone(), update.clone()) * rows.gains.clone();
    let half_whitened = update + rows.basis.clone().transpose().matmul(along_rows);
    let along_columns = long_matmul(half_whitened.clone(), columns.basis.clone().transpose());
    let along_columns = along_columns * columns.gains.clone().transpose();
    half_whitened + along_columns.matmul(columns.basis.clone())
}

/// The weights after weight decay.
fn decayed(plan: &Plan, weights: Tensor<3>, momentum: &Tensor<3>) -> Tensor<3> {
    let Some(kept) = plan.cautiously_kept else { return weights * plan.kept };
    let agrees = weights.clone().greater_equal_scalar(0.0).equal(momentum.clone().greater_equal_scalar(0.0));
    weights.clone().mask_where(agrees, weights * kept)
}

/// Adds `scaled`, the gradient over its size, to both factors.
fn observe(whitening: &mut Whitening, scaled: Tensor<3>, decay: f64) {
    let energy = squared_norms(scaled.clone());
    for (factor, scaled) in
        [(&mut whitening.rows, scaled.clone()), (&mut whitening.columns, scaled.transpose())]
    {
        let along = long_matmul(factor.basis.clone(), scaled.clone());
        let fresh = long_matmul(along, scaled.transpose());
        factor.products.inplace(|products| products * decay + fresh);
        factor.trace.inplace(|trace| trace * decay + energy.clone());
    }
}

/// Each matrix's sum of squares, `[matrices, 1, 1]`. Burn's `sum` would add in no fixed order on a GPU.
fn squared_norms(stack: Tensor<3>) -> Tensor<3> {
    long_sum(long_sum(stack.square(), 2), 1)
}
