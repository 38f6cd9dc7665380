//! Between the data's labels and a loss's targets.

use serde::{Deserialize, Serialize};

use crate::error::{Error, Result};
use crate::loss::LinearLoss;

/// More distinct labels than this are taken for regression targets given to softmax by mistake.
const MOST_CLASSES: usize = 10_000;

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
            count if count > 2 && loss != LinearLoss::Softmax => fail(format!(
                "there are {count} classes, and this loss takes two: name the positive ones, or use softmax"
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

    /// What the loss compares each sample's scores with.
    pub fn targets(&self, labels: &[f64], loss: LinearLoss) -> Result<Vec<f64>> {
        let sign = |positive: bool| if positive { 1.0 } else { -1.0 };
        let target = |label: &f64| match self {
            Self::Values => Ok(*label),
            Self::Positive(positive) => Ok(sign(positive.contains(label))),
            Self::Classes(classes) => match classes.binary_search_by(|class| class.total_cmp(label)) {
                Ok(class) if loss == LinearLoss::Softmax => Ok(class as f64),
                Ok(class) => Ok(sign(class == 1)),
                Err(_) => {
                    Err(Error::Labels(format!("{label} is not among the training labels, {classes:?}")))
                }
            },
        };
        labels.iter().map(target).collect()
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

    /// The label of a target.
    pub fn label(&self, target: f64) -> f64 {
        match self {
            Self::Classes(classes) => classes[target.max(0.0) as usize],
            _ => target,
        }
    }
}
