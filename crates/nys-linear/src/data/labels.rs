//! Between the data's labels and a loss's targets.

use serde::{Deserialize, Serialize};

use crate::error::{Error, Result};
use crate::loss::LinearLoss;

/// More distinct labels than this are taken for regression targets given to softmax by mistake.
const MOST_CLASSES: usize = 10_000;
/// So are more than this many, if some are fractions,
const MOST_FRACTIONAL_CLASSES: usize = 20;
/// and more than this many, if most whole numbers between them are missing, and a label has few rows.
const MOST_SCATTERED_CLASSES: usize = 100;
const FEW_ROWS: usize = 10;
/// With more than this many, labels need at least two rows each on average.
const MOST_SINGLE_CLASSES: usize = 1_000;

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub(crate) enum Labels {
    /// Labels are targets.
    Values,
    /// Each class's label, rising. In a binary loss the second is +1.
    Classes(Vec<f64>),
    /// These labels are +1, and all others -1.
    Positive(Vec<f64>),
}

impl Labels {
    pub fn of(labels: &[f64], loss: LinearLoss, positive: Option<&[f64]>) -> Result<Self> {
        let fail = |cause: String| Err(Error::Labels(cause));
        if let Some(positive) = positive {
            return match labels.iter().filter(|label| positive.contains(label)).count() {
                _ if loss == LinearLoss::Softmax => {
                    fail("softmax takes every class: do not name positive ones".into())
                }
                0 => fail(format!("there is a single class: no row has a positive label, {positive:?}")),
                all if all == labels.len() => {
                    fail(format!("there is a single class: every label is in {positive:?}"))
                }
                _ => Ok(Self::Positive(positive.to_vec())),
            };
        }
        if loss == LinearLoss::LeastSquares {
            return Ok(Self::Values);
        }
        let mut classes: Vec<f64> = Vec::new();
        for label in labels {
            if let Err(at) = classes.binary_search_by(|class| class.total_cmp(label)) {
                classes.insert(at, *label);
                if classes.len() > MOST_CLASSES {
                    return fail(format!(
                        "there are over {MOST_CLASSES} distinct labels: use least squares for regression"
                    ));
                }
            }
        }
        match classes.len() {
            1 => fail(format!(
                "there is a single class: every label, from the first line to the last, is {}",
                classes[0]
            )),
            count if looks_like_regression(&classes, labels.len()) => fail(format!(
                "the {count} distinct labels look like a regression target: use least squares or, if they are \
                 classes, number them 0, 1, 2 and so on"
            )),
            count if count > 2 && loss != LinearLoss::Softmax => fail(format!(
                "there are {count} classes, and this loss takes two: name the positive ones, or use softmax; \
                 for regression, use least squares"
            )),
            _ => Ok(Self::Classes(classes)),
        }
    }

    /// Scores for each sample.
    pub fn outputs(&self, loss: LinearLoss) -> usize {
        match self {
            Self::Classes(classes) if loss == LinearLoss::Softmax => classes.len(),
            _ => 1,
        }
    }

    /// What the loss compares a sample's scores with, unless its `label` was not seen in training.
    pub fn target(&self, label: f64, loss: LinearLoss) -> Option<f64> {
        let sign = |positive: bool| if positive { 1.0 } else { -1.0 };
        match self {
            Self::Values => Some(label),
            Self::Positive(positive) => Some(sign(positive.contains(&label))),
            Self::Classes(classes) => {
                let class = classes.binary_search_by(|class| class.total_cmp(&label)).ok()?;
                Some(if loss == LinearLoss::Softmax { class as f64 } else { sign(class == 1) })
            }
        }
    }

    /// Each label's [`target`](Self::target).
    pub fn targets(&self, labels: &[f64], loss: LinearLoss) -> Result<Vec<f64>> {
        let unseen =
            |label| Error::Labels(format!("{label} is not among the training labels, {:?}", self.classes()));
        labels.iter().map(|&label| self.target(label, loss).ok_or_else(|| unseen(label))).collect()
    }

    /// The labels that a model predicts, rising; none for regression.
    pub fn classes(&self) -> &[f64] {
        match self {
            Self::Values => &[],
            Self::Classes(classes) => classes,
            Self::Positive(_) => &[-1.0, 1.0],
        }
    }

    /// The place of a classifier's `target` in [`classes`](Self::classes).
    pub fn class_of(target: f64) -> usize {
        target.max(0.0) as usize
    }

    /// The target that these scores predict.
    pub fn decide(&self, scores: &[f64]) -> f64 {
        match (self, scores) {
            (Self::Values, _) => scores[0],
            (_, [score]) => {
                if *score > 0.0 {
                    1.0
                } else {
                    -1.0
                }
            }
            _ => (0..scores.len()).rev().max_by(|&a, &b| scores[a].total_cmp(&scores[b])).unwrap_or(0) as f64,
        }
    }

    /// Whether these scores misclassify a sample, as 0 or 1; for regression, their squared error.
    pub fn error(&self, scores: &[f64], target: f64) -> f64 {
        match self {
            Self::Values => (scores[0] - target).powi(2),
            _ => f64::from(self.decide(scores) != target),
        }
    }

    /// The label of a target.
    pub fn label(&self, target: f64) -> f64 {
        match self {
            Self::Classes(classes) => classes[Self::class_of(target)],
            _ => target,
        }
    }
}

/// Whether these rising `classes`, found in so many `rows`, are plainly measurements.
fn looks_like_regression(classes: &[f64], rows: usize) -> bool {
    let count = classes.len();
    let fractional = count > MOST_FRACTIONAL_CLASSES && classes.iter().any(|label| label.fract() != 0.0);
    let has_holes = classes[count - 1] - classes[0] > 2.0 * count as f64;
    let scattered = count > MOST_SCATTERED_CLASSES && has_holes && rows < FEW_ROWS * count;
    fractional || scattered || count > MOST_SINGLE_CLASSES && rows < 2 * count
}
