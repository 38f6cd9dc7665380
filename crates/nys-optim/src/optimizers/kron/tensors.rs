//! The step as operations on Burn's tensors, for any device. It reads nothing back.

use burn::tensor::Tensor;
use nys_core::internal::products::long_matmul;

use super::plan::{ACTIVITY_DECAY, ENERGY_DECAY, HUGE, Plan, TINY};
use super::state::{NysKronState, Whitening};

/// The weights after one step, `[matrices, rows, columns]`.
pub(super) fn step(plan: &Plan, weights: Tensor<3>, grad: Tensor<3>, state: &mut NysKronState) -> Tensor<3> {
    // NaN fails every comparison.
    let broken = grad.clone().square().sum().lower_scalar(HUGE).bool_not();
    state.ignored.inplace(|ignored| ignored.clone().mask_where(broken.clone(), ignored + 1.0));
    let dims = grad.dims();
    let grad = grad.mask_fill(broken.expand(dims), 0.0);

    state.momentum.inplace(|momentum| (momentum + grad.clone()) * plan.beta_1);
    state.squares.inplace(|squares| squares * plan.beta_2 + grad.clone().square());
    let size = state.squares.clone().sqrt() + plan.epsilon;
    if plan.observes && dims[1] > 1 {
        let touched = grad.clone().abs().max_dim(2).sign();
        state.activity.inplace(|activity| activity * ACTIVITY_DECAY + touched);
        if let Some(whitening) = &mut state.whitening {
            let scales = whitening.column_scales.clone() * plan.gradient_scale;
            observe(whitening, grad.clone() / size.clone() * scales, plan.curvature_decay);
        }
    }

    let adam = (state.momentum.clone() + grad) / size;
    let update = match &mut state.whitening {
        Some(whitening) => whitened_update(whitening, adam, &state.squares, plan.rate),
        None => adam * plan.rate,
    };
    weights * plan.kept - update
}

fn whitened_update(whitening: &mut Whitening, adam: Tensor<3>, squares: &Tensor<3>, rate: f64) -> Tensor<3> {
    let Whitening { rows, columns, column_scales, adam_energy, whitened_energy } = whitening;
    adam_energy.inplace(|energy| energy * ENERGY_DECAY + squared_norms(adam.clone()));
    let scaled = adam * column_scales.clone();
    let along_rows = long_matmul(rows.basis.clone(), scaled.clone()) * rows.gains.clone();
    let half_whitened = scaled + rows.basis.clone().transpose().matmul(along_rows);
    let along_columns = long_matmul(half_whitened.clone(), columns.basis.clone().transpose());
    let along_columns = along_columns * columns.gains.clone().transpose();
    let whitened = half_whitened + along_columns.matmul(columns.basis.clone());
    // As with Adam, an entry that has had no gradient stays where it is.
    let whitened = whitened.mask_fill(squares.clone().lower_scalar(TINY), 0.0);
    whitened_energy.inplace(|energy| energy * ENERGY_DECAY + squared_norms(whitened.clone()));
    let stretch = (adam_energy.clone() / whitened_energy.clone().clamp_min(TINY)).sqrt();
    whitened * (stretch * rate)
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

/// Each matrix's sum of squares, `[matrices, 1, 1]`.
fn squared_norms(stack: Tensor<3>) -> Tensor<3> {
    match stack.dims() {
        [1, _, _] => stack.square().sum().reshape([1, 1, 1]),
        _ => stack.square().sum_dim(2).sum_dim(1),
    }
}
