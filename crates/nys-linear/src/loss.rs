//! One sample's loss, as a function of its scores `z`.

use serde::{Deserialize, Serialize};

use crate::math::logistic::{BLOCK, at_margins};

/// What a model minimises the mean of. In the binary losses `y` is +1 or -1.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Default, Serialize, Deserialize)]
#[non_exhaustive]
pub enum LinearLoss {
    /// `log(1 + exp(-y z))`.
    #[default]
    Logistic,
    /// `max(0, 1 - y z)^2`: the l2-SVM.
    SquaredHinge,
    /// `(z - y)^2 / 2`.
    LeastSquares,
    /// `log(sum(exp(z))) - z[y]`, with one score for each class.
    Softmax,
}

impl LinearLoss {
    /// Whether the loss is a square, which finite scores can bring to zero.
    pub(crate) fn is_quadratic(self) -> bool {
        matches!(self, Self::SquaredHinge | Self::LeastSquares)
    }

    /// Whether the loss is that of a class's chance, which a larger margin always lowers.
    pub(crate) fn is_cross_entropy(self) -> bool {
        matches!(self, Self::Logistic | Self::Softmax)
    }

    /// The loss at one sample's `scores`. Its gradient goes to `slopes`, and `scores` is left holding
    /// what its Hessian is made of: the classes' chances, or for one score the Hessian itself.
    pub(crate) fn evaluate(self, scores: &mut [f64], target: f64, slopes: &mut [f64]) -> f64 {
        if self == Self::Softmax {
            return softmax(scores, target as usize, slopes);
        }
        let loss;
        (loss, slopes[0], scores[0]) = self.at_single_score(scores[0], target);
        loss
    }

    /// Calls `each` with `at` and the result of [`at_single_score`](Self::at_single_score), for the `count` pairs of
    /// a score and a target that `pair(at)` gives.
    #[inline(always)]
    pub(crate) fn at_single_scores(
        self,
        count: usize,
        pair: impl Fn(usize) -> (f64, f64),
        mut each: impl FnMut(usize, (f64, f64, f64)),
    ) {
        let blocks = if self == Self::Logistic { count / BLOCK } else { 0 };
        for start in (0..blocks * BLOCK).step_by(BLOCK) {
            let pairs: [(f64, f64); BLOCK] = std::array::from_fn(|at| pair(start + at));
            let [losses, chances, seconds] = at_margins(&pairs.map(|(score, target)| score * target));
            (0..BLOCK).for_each(|at| each(start + at, (losses[at], -pairs[at].1 * chances[at], seconds[at])));
        }
        for at in blocks * BLOCK..count {
            let (score, target) = pair(at);
            each(at, self.at_single_score(score, target));
        }
    }

    /// The loss at a single score, and its first and second derivatives. Not for softmax.
    #[inline(always)]
    pub(crate) fn at_single_score(self, score: f64, target: f64) -> (f64, f64, f64) {
        match self {
            Self::Logistic => {
                let margin = target * score;
                let small = (-margin.abs()).exp();
                let likely = 1.0 / (1.0 + small);
                let wrong = if margin > 0.0 { small * likely } else { likely };
                // `ln_1p(small)` in half the time: the last term restores what `1 + small` rounds away.
                let soft = (1.0 + small).ln() + (small - ((1.0 + small) - 1.0)) * likely;
                (soft - margin.min(0.0), -target * wrong, small * likely * likely)
            }
            Self::SquaredHinge => match 1.0 - target * score {
                short if short <= 0.0 => (0.0, 0.0, 0.0),
                short => (short * short, -2.0 * target * short, 2.0),
            },
            Self::LeastSquares | Self::Softmax => (0.5 * (score - target).powi(2), score - target, 1.0),
        }
    }
}

/// `weight` times a sample's Hessian times `change`, from what [`LinearLoss::evaluate`] leaves: its `hessian_terms`.
/// `change` and `result` may hold many vectors, one after another.
pub(crate) fn hessian_times(hessian_terms: &[f64], weight: f64, change: &[f64], result: &mut [f64]) {
    if let [second] = hessian_terms {
        result.iter_mut().zip(change).for_each(|(result, change)| *result = weight * second * change);
        return;
    }
    for (result, change) in result.chunks_mut(hessian_terms.len()).zip(change.chunks(hessian_terms.len())) {
        let mean: f64 = hessian_terms.iter().zip(change).map(|(chance, change)| chance * change).sum();
        for ((result, change), chance) in result.iter_mut().zip(change).zip(hessian_terms) {
            *result = weight * chance * (change - mean);
        }
    }
}

/// Leaves the classes' chances in `scores`.
fn softmax(scores: &mut [f64], class: usize, slopes: &mut [f64]) -> f64 {
    let top = scores.iter().copied().fold(f64::NEG_INFINITY, f64::max);
    let behind = top - scores[class];
    scores.iter_mut().for_each(|score| *score = (*score - top).exp());
    // Summed apart, the wrong classes keep their digits when the right one is all but certain.
    let wrong: f64 = scores[..class].iter().chain(&scores[class + 1..]).sum();
    let total = wrong + scores[class];
    scores.iter_mut().for_each(|score| *score /= total);
    slopes.copy_from_slice(scores);
    slopes[class] = -wrong / total;
    if behind == 0.0 { wrong.ln_1p() } else { total.ln() + behind }
}
