//! Telling an embedding table by the rows that its gradients touch, and giving it its learning rate.
//!
//! ```text
//! activity = ACTIVITY_DECAY activity + (1 for each row of G that is not zero)
//! sizes = ACTIVITY_DECAY sizes + the sum of |G| in each row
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
/// A table stays one until it passes these two limits by this factor. So its role does not change at every review.
const HYSTERESIS: f64 = 1.25;
/// A large batch touches most rows of a table. So from this many rows on, their sizes are kept too.
const MANY_ROWS: usize = 4096;
/// Such a matrix is a table if gradients miss any row, and the largest hundredth of its rows has over this share of
/// their squared sizes. By Zipf's law it has over half, at any batch size.
const ZIPF_SHARE: f64 = 0.4;
/// A table whose first weights are larger than this takes a higher learning rate. Burn starts embeddings at 1,
/// where the learning rate that suits the other layers hardly moves them. The race's tables start at this size,
/// and end higher with a higher learning rate.
const USUAL_WEIGHT: f64 = 0.1;

state! {
    /// A vector has none of these.
    Table {
        activity: Field::non_negative("activity", [One, Rows]),
        sizes: Field::non_negative("row_sizes", [One, Rows]),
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
        let [rows, _] = machine.shape(weights);
        self.activity.get_or_insert_with(|| machine.zeros([1, rows]));
        if rows >= MANY_ROWS {
            self.sizes.get_or_insert_with(|| machine.zeros([1, rows]));
        }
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
        if let Some(sum) = &mut self.sizes {
            machine.update(
                sum,
                [Of(&sizes)],
                formula!(|sum, [size]| (sum * ACTIVITY_DECAY + size).flushed(TINY)),
            );
        }
    }

    /// How many times the learning rate this step takes.
    pub fn learning_rate_factor(&self, plan: &Plan) -> Source<'_, T> {
        if plan.role == Role::Table { number_or_one(&self.factor) } else { Number(1.0) }
    }
}

/// The role that follows the `old` one, from each row's `activity` and `sizes`. The busiest row stands for "always",
/// so steps with no gradient at all play no part.
pub fn next_role(old: Role, activity: &[f64], sizes: Option<&[f64]>) -> Role {
    let was_table = old == Role::Table;
    let busiest = activity.iter().copied().fold(0.0, f64::max);
    let always = if was_table { busiest * HYSTERESIS } else { busiest };
    let sum: f64 = activity.iter().sum();
    let sum_of_squares: f64 = activity.iter().map(|row| row * row).sum();
    let is_sparse =
        sum < FEW_ROWS * always * activity.len() as f64 || sum_of_squares <= SELDOM * always * sum;
    let misses_a_row = activity.iter().any(|&row| row < busiest);
    let is_table = is_sparse || ((was_table || misses_a_row) && sizes.is_some_and(follow_zipfs_law));
    if (busiest > 0.0 && is_table) || (busiest == 0.0 && was_table) { Role::Table } else { Role::Matrix }
}

fn follow_zipfs_law(sizes: &[f64]) -> bool {
    let mut squares: Vec<f64> = sizes.iter().map(|size| size * size).collect();
    let total: f64 = squares.iter().sum();
    let (largest, ..) = squares.select_nth_unstable_by(sizes.len() / 100, |a, b| b.total_cmp(a));
    largest.iter().sum::<f64>() > ZIPF_SHARE * total
}
