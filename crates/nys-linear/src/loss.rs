//! One sample's loss, as a function of its scores `z`.

use serde::{Deserialize, Serialize};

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
    let total: f64 = scores.iter().sum();
    scores.iter_mut().for_each(|score| *score /= total);
    slopes.copy_from_slice(scores);
    slopes[class] -= 1.0;
    total.ln() + behind
}
