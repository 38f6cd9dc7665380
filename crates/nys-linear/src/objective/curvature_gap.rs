//! A duality gap that draws on the data's curvature, and so holds at any scale and without a penalty.
//!
//! Newton's step changes a row's scores by `t`. Give the row the slope `a + D t`, where `D` is its Hessian.
//! These slopes leave no gradient in the chosen columns, and the gap that they show is at most the decrement:
//! a row's term is `t' D t / 2` for the quadratic losses, and for the others a divergence below `t' D t`.
//!
//! That needs slopes which the loss can have. A row whose `t` is too large for that keeps its own, as `D = 0`.

use crate::loss::LinearLoss;
use crate::objective::mean_loss::{Problem, RowLoss};

/// A change may use this share of the room that a row has. The rest covers rounding.
const ROOM_USED: f64 = 0.5;

/// Marks the rows whose `changes` of scores are too large as `left_out`. Returns whether there were new ones.
pub(crate) fn leave_out_rows(
    problem: &Problem,
    scores: &[f64],
    changes: &[f64],
    left_out: &mut [bool],
) -> bool {
    let mut found = false;
    problem.for_each_row(scores, |RowLoss { row, slopes, hessian_terms, .. }| {
        let change = &changes[row * slopes.len()..][..slopes.len()];
        let (low, high) = change.iter().fold((0.0f64, 0.0f64), |(low, high), &t| (low.min(t), high.max(t)));
        let fits = match problem.loss {
            LinearLoss::LeastSquares => true,
            _ if hessian_terms == [0.0] => true,
            // The slope must keep its sign.
            LinearLoss::SquaredHinge => 2.0 * problem.targets[row] * change[0] <= ROOM_USED * slopes[0].abs(),
            // The chances must stay positive.
            LinearLoss::Logistic | LinearLoss::Softmax => high - low <= ROOM_USED,
        };
        found |= !fits && !left_out[row];
        left_out[row] |= !fits;
    });
    found
}

/// The least and the most that `scores`, `[rows, outputs]`, put a row's own class ahead of another.
pub(crate) fn margins(problem: &Problem, scores: &[f64]) -> (f64, f64) {
    let (mut least, mut most) = (f64::INFINITY, f64::NEG_INFINITY);
    for (row, scores) in
        scores.chunks(problem.outputs).enumerate().filter(|(row, _)| problem.share(*row) > 0.0)
    {
        let target = problem.targets[row];
        let mut note = |margin: f64| (least, most) = (least.min(margin), most.max(margin));
        match scores {
            [score] => note(target * score),
            _ => (0..scores.len())
                .filter(|&class| class != target as usize)
                .for_each(|class| note(scores[target as usize] - scores[class])),
        }
    }
    (least, most)
}
