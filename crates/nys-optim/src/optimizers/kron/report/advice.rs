//! What a report's figures suggest.

use std::fmt;

use serde::Serialize;

use super::figures::{ParameterKind, ParameterReport, StepFigures};
use crate::table::{percent, rounded};

/// Of twelve tasks of `nys-lab race`, all are above this at 1/128 of their best learning rate, and only a full-batch one
/// at half of it.
const HIGH_PERSISTENCE: f64 = 0.5;
/// Gradients persist at any learning rate in a run's first steps, and at the end of a schedule. So the persistence
/// counts only after this many steps, and while the learning rate is at this share of its highest.
const FIRST_STEPS: u64 = 100;
const LEAST_LEARNING_RATE_SHARE: f64 = 0.5;
/// A layer hardly moves if its update is this many times smaller, for its weights, than the median layer's. The layers of
/// one network often lie ten times apart.
const TIMES_SLOWER: f64 = 100.0;

/// Something in a [`NysKronReport`](crate::NysKronReport) to look into. It prints as a sentence with a remedy.
#[derive(Debug, Clone, PartialEq, Serialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum Advice {
    /// Gradients keep their direction from step to step, so the learning rate is probably far too low.
    LowLearningRate {
        /// That of the whole model.
        persistence: f64,
    },
    /// A matrix or an embedding table changes far less than the others.
    HardlyMoves {
        /// Where it is in the model.
        path: String,
        /// Its update's size, as a share of the median one's.
        share: f64,
    },
    /// Most weights are in embedding tables and vectors, which get AdamW's update.
    MostlyAdam {
        /// Their share of all weights.
        share: f64,
    },
}

pub(super) fn advise(parameters: &[ParameterReport], total: StepFigures) -> Vec<Advice> {
    let mut advice = Vec::from_iter(low_learning_rate(parameters, total));
    advice.extend(slow_layers(parameters));
    advice.extend(mostly_adam(parameters));
    advice
}

fn low_learning_rate(parameters: &[ParameterReport], total: StepFigures) -> Option<Advice> {
    let latest = parameters.iter().max_by_key(|parameter| parameter.steps)?;
    let counts = latest.steps >= FIRST_STEPS && latest.learning_rate_share >= LEAST_LEARNING_RATE_SHARE;
    let persistence = total.persistence.filter(|&persistence| counts && persistence > HIGH_PERSISTENCE)?;
    Some(Advice::LowLearningRate { persistence })
}

fn slow_layers(parameters: &[ParameterReport]) -> Vec<Advice> {
    let layers = parameters.iter().filter(|parameter| parameter.kind != ParameterKind::Vector);
    let layers: Vec<(&String, f64)> =
        layers.filter_map(|it| Some((&it.path, it.figures.update_size?))).collect();
    let mut sizes: Vec<f64> = layers.iter().map(|&(_, size)| size).collect();
    sizes.sort_by(f64::total_cmp);
    let median = sizes.get(sizes.len() / 2).copied().unwrap_or_default();
    let slow = layers.into_iter().filter(|&(_, size)| size * TIMES_SLOWER < median);
    slow.map(|(path, size)| Advice::HardlyMoves { path: path.clone(), share: size / median }).collect()
}

fn mostly_adam(parameters: &[ParameterReport]) -> Option<Advice> {
    let by_adam = parameters.iter().filter(|parameter| parameter.kind != ParameterKind::Matrix);
    let all_weights: usize = parameters.iter().map(ParameterReport::weights).sum();
    let share = by_adam.map(ParameterReport::weights).sum::<usize>() as f64 / all_weights as f64;
    (share > 0.5).then_some(Advice::MostlyAdam { share })
}

impl fmt::Display for Advice {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        match self {
            Self::LowLearningRate { persistence } => write!(
                f,
                "The learning rate is probably far too low: {} of the momentum comes back in the next gradient. Try four times \
                 as much.",
                percent(*persistence)
            ),
            Self::HardlyMoves { path, share } => write!(
                f,
                "`{path}` hardly moves: {} times as fast as the median layer. Check that gradients reach it, and the size of \
                 its first weights.",
                rounded(*share, 1)
            ),
            Self::MostlyAdam { share } => write!(
                f,
                "{} of the weights are in embedding tables and vectors, which get AdamW's update. Expect a smaller gain over \
                 AdamW.",
                percent(*share)
            ),
        }
    }
}
