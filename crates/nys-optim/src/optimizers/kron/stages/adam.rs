//! AdamW's step, for vectors and embedding tables, and AMSGrad, for every parameter.
//!
//! ```text
//! weights -= learning rate * mean(G) / (sqrt(mean(G^2)) + epsilon)
//! ```
//!
//! With AMSGrad, the second moment's maximum so far takes its place.

use nys_kernels::Source::{self, Of};
use nys_kernels::{Lane, Machine, formula};

use super::field::Extent::{Columns, Rows};
use super::field::{Field, state};
use super::gradient::ScaledGradient;
use super::momentum::Momentum;
use crate::optimizers::kron::plan::Plan;

state! {
    Adam {
        /// A matrix has it only with AMSGrad.
        second_moment: Field::non_negative("squares", [Rows, Columns]),
        /// With AMSGrad, the highest that it has been.
        maximum: Field::non_negative("peaks", [Rows, Columns]),
    }
}

impl<T> Adam<Option<T>> {
    /// Takes AdamW's step on an unscaled `gradient`, at `factor` times the learning rate.
    pub fn step(
        &mut self,
        machine: &impl Machine<Matrix = T>,
        plan: &Plan,
        weights: &mut T,
        gradient: &ScaledGradient<T>,
        momentum: &mut Momentum<T>,
        factor: Source<T>,
    ) {
        let Plan { momentum: first, second_moment: second, weights_kept, sum_epsilon, .. } = *plan;
        let rate = plan.learning_rate * second.count.sqrt() / first.count;
        self.track_maximum(machine, plan, gradient);
        if let Some(maximum) = &self.maximum {
            machine.sweep(
                [weights, &mut momentum.sum],
                [Of(&gradient.entries), Of(maximum), factor],
                [],
                formula!(|[weight, sum], [entry, maximum, factor]| {
                    let sum = first.add(sum, entry);
                    ([weight * weights_kept - sum * factor * rate / (maximum.sqrt() + sum_epsilon), sum], [])
                }),
            );
        } else if let Some(second_moment) = &mut self.second_moment {
            machine.sweep(
                [weights, &mut momentum.sum, second_moment],
                [Of(&gradient.entries), factor],
                [],
                formula!(|[weight, sum, moment], [entry, factor]| {
                    let (sum, moment) = (first.add(sum, entry), second.add(moment, entry.square()));
                    (
                        [
                            weight * weights_kept - sum * factor * rate / (moment.sqrt() + sum_epsilon),
                            sum,
                            moment,
                        ],
                        [],
                    )
                }),
            );
        }
    }

    /// With AMSGrad, adds `gradient` to the second moment, and raises its maximum.
    pub fn track_maximum(
        &mut self,
        machine: &impl Machine<Matrix = T>,
        plan: &Plan,
        gradient: &ScaledGradient<T>,
    ) {
        let Self { second_moment: Some(second_moment), maximum: Some(maximum) } = self else { return };
        let decay = plan.second_moment;
        machine.sweep(
            [second_moment, maximum],
            [Of(&gradient.entries), gradient.scale()],
            [],
            formula!(|[moment, maximum], [entry, scale]| {
                let moment = decay.add(moment, (entry * scale).square());
                ([moment, moment.max(maximum * decay.carried)], [])
            }),
        );
    }

    /// With AMSGrad, the factor by which it shortens each entry of Adam's step.
    pub fn damping(&self, machine: &impl Machine<Matrix = T>, plan: &Plan) -> Option<T> {
        let Self { second_moment: Some(second_moment), maximum: Some(maximum) } = self else { return None };
        let epsilon = plan.sum_epsilon;
        let quotient = [Of(second_moment), Of(maximum)];
        Some(machine.map(
            quotient,
            formula!(|[moment, maximum]| (moment.sqrt() + epsilon) / (maximum.sqrt() + epsilon)),
        ))
    }
}
