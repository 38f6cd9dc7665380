//! The step as a kernel on the buffers of a CPU backend's f32 tensors.
//!
//! Burn's CPU backends fuse nothing, so each tensor operation allocates and passes through memory. Here
//! the gradient's buffer becomes the update's, and each pass does all that it can on a block of rows while
//! the block is in the cache. Rows are shared out by the matrix's shape alone, and sums are added in that
//! order, so no result depends on the number of threads.

mod blocks;
mod entries;
mod memory;
mod multiply;
mod observe;
mod passes;
mod projection;
mod sides;
mod update;

use burn::tensor::Tensor;
use nys_core::internal::host::Buffer;
use nys_core::internal::simd::vectorised;
use nys_core::internal::threads;

use super::constants::{ACTIVITY_DECAY, HUGE, TINY};
use super::plan::Plan;
use super::state::NysKronState;
use blocks::{Blocks, MOST_SHARES};
use entries::Entries;
use memory::Pool;
use passes::{AdamStep, CautiousDecay, SumOfSquares, run};
use projection::Workspace;
use sides::WhiteningBuffers;

/// The memory that steps work in.
pub(super) type Workspaces = Pool<Workspace>;

/// The weights after one step, `[matrices, rows, columns]`, and whether the gradient was ignored.
pub(super) fn step(
    plan: &Plan,
    weights: Tensor<3>,
    grad: Tensor<3>,
    state: &mut NysKronState,
    workspaces: &Workspaces,
) -> (Tensor<3>, bool) {
    let ([matrices, rows, columns], device) = (weights.dims(), weights.device());
    // Tensors are moved out of the state, as a shared buffer would be copied.
    let placeholder = state.ignored.clone().reshape([1, 1, 1]);
    let take = |tensor: &mut Tensor<3>| Buffer::take(std::mem::replace(tensor, placeholder.clone()));
    let (mut momentum, mut squares) = (take(&mut state.momentum), take(&mut state.squares));
    let mut peaks = state.peaks.take().map(Buffer::take);
    let (mut weights, mut grad) = (Buffer::take(weights), Buffer::take(grad));

    let ignored = !is_finite(grad.values());
    if ignored {
        grad.values().fill(0.0);
    }
    let mut entries = Entries {
        weights: weights.values(),
        grad: grad.values(),
        momentum: momentum.values(),
        squares: squares.values(),
        peaks: peaks.as_mut().map(Buffer::values),
    };
    let share = Blocks::new(entries.grad.len(), 1).share_rows;
    if let Some(kept) = plan.cautiously_kept {
        threads::for_each(entries.chunks(share), |entries| run(CautiousDecay { plan, kept, entries }));
    }
    if plan.observes && rows > 1 {
        let mut activity = take(&mut state.activity);
        note_touched_rows(activity.values(), entries.grad, columns);
        state.activity = activity.restore(&device);
    }
    match state.whitening.take().map(WhiteningBuffers::take) {
        None => threads::for_each(entries.chunks(share), |entries| run(AdamStep { plan, entries })),
        Some(mut buffers) => {
            let blocks = Blocks::new(rows, columns);
            workspaces.lend(|workspace| {
                for (index, entries) in entries.chunks(rows * columns).enumerate() {
                    let mut sides = buffers.matrix(index, matrices);
                    if plan.observes {
                        observe::observe(plan, blocks, &entries, &mut sides, workspace);
                    }
                    update::update(plan, blocks, entries, sides, workspace);
                }
            });
            state.whitening = Some(buffers.restore(&device));
        }
    }
    (state.momentum, state.squares) = (momentum.restore(&device), squares.restore(&device));
    state.peaks = peaks.map(|peaks| peaks.restore(&device));
    (weights.restore(&device), ignored)
}

fn is_finite(grad: &[f32]) -> bool {
    let mut sums = [0.0; MOST_SHARES];
    let shares = grad.chunks(Blocks::new(grad.len(), 1).share_rows).zip(&mut sums);
    threads::for_each(shares, |(share, sum)| *sum = run(SumOfSquares(share)));
    // NaN fails every comparison.
    sums.iter().sum::<f64>() < HUGE
}

fn note_touched_rows(activity: &mut [f32], grad: &[f32], columns: usize) {
    let rows = Blocks::new(activity.len(), columns).share_rows;
    threads::for_each(activity.chunks_mut(rows).zip(grad.chunks(rows * columns)), |(activity, grad)| {
        vectorised(
            #[inline(always)]
            || {
                for (activity, row) in activity.iter_mut().zip(grad.chunks(columns)) {
                    let touched = row[0] != 0.0 || row.iter().fold(false, |any, &value| any | (value != 0.0));
                    *activity = if *activity < TINY as f32 { 0.0 } else { *activity * ACTIVITY_DECAY as f32 };
                    *activity += f32::from(touched);
                }
            },
        )
    });
}
