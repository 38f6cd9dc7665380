//! Telling an embedding table by the rows that its gradients touch, and giving it its learning rate.
//!
//! ```text
//! activity = ACTIVITY_DECAY activity + (1 for each row of G that is not zero)
//! factor = sqrt(max(1, rms(first weights) / USUAL_WEIGHT))
//! ```

use nys_kernels::Source::{self, Number, Of, Take};
use nys_kernels::{Lane, Machine, Output, Side, formula};

use super::field::Extent::{One, Rows};
use super::field::{Field, state};
use super::gradient::number_or_one;
use crate::optimizers::kron::constants::TINY;
use crate::optimizers::kron::plan::{Plan, Role};

/// The decay of a row's activity at each observation: a table shows within some 40 steps.
const ACTIVITY_DECAY: f64 = 0.8;
/// A matrix is a table if a gradient touches less than this share of its rows. Dead units alone seldom
/// take a layer so low.
const FEW_ROWS: f64 = 0.25;
/// It is one too if the rows that one gradient touches are, on average, touched by less than this share
/// of the others.
const SELDOM: f64 = 0.5;
/// A table whose first weights are larger than this takes a higher learning rate. Burn starts embeddings at 1,
/// where the learning rate that suits the other layers hardly moves them. The race's tables start at this size,
/// and end higher with a higher learning rate.
const USUAL_WEIGHT: f64 = 0.1;

state! {
    /// A vector has neither.
    Table {
        activity: Field::non_negative("activity", [One, Rows]),
        /// Without it, that is 1.
        factor: Field::non_negative("table_rate", [One, One]),
    }
}

impl<T> Table<Option<T>> {
    /// Makes what is missing.
    pub fn prepare(&mut self, machine: &impl Machine<Matrix = T>, plan: &Plan, weights: &T) {
        if plan.is_vector {
            return;
        }
        self.activity.get_or_insert_with(|| machine.zeros([1, machine.shape(weights)[0]]));
        if plan.step == 1 {
            let share = 1.0 / plan.sides.entries();
            let mean_square =
                machine.sum(Output::Total, [Of(weights)], formula!(|[weight]| weight.square() * share));
            self.factor = Some(machine.map(
                [Take(mean_square)],
                formula!(|[mean_square]| (mean_square.sqrt() * (1.0 / USUAL_WEIGHT)).at_least(1.0).sqrt()),
            ));
        }
    }

    pub fn observe(&mut self, machine: &impl Machine<Matrix = T>, plan: &Plan, gradient: &T) {
        let (true, Some(activity)) = (plan.observes, &mut self.activity) else { return };
        let sizes = machine.sum(Output::Sums(Side::Rows), [Of(gradient)], formula!(|[entry]| entry.abs()));
        machine.update(
            activity,
            [Of(&sizes)],
            formula!(|activity, [size]| (activity * ACTIVITY_DECAY).flushed(TINY)
                + size.is_below(TINY).complement()),
        );
    }

    /// How many times the learning rate this step takes.
    pub fn learning_rate_factor(&self, plan: &Plan) -> Source<'_, T> {
        if plan.role == Role::Table { number_or_one(&self.factor) } else { Number(1.0) }
    }
}

/// Whether gradients leave most rows untouched, from each row's `activity`. The busiest row stands for
/// "always", so steps with no gradient at all play no part.
pub fn is_table(activity: &[f64]) -> bool {
    let busiest = activity.iter().copied().fold(0.0, f64::max);
    let sum: f64 = activity.iter().sum();
    let sum_of_squares: f64 = activity.iter().map(|row| row * row).sum();
    sum < FEW_ROWS * busiest * activity.len() as f64 || sum_of_squares <= SELDOM * busiest * sum
}
