//! The momentum, and Nesterov's mean, which looks one step ahead as if the next gradient were this one.
//!
//! ```text
//! sum = beta_1 sum + G
//! M = (beta_1 sum + G) / (beta_1 count + 1)
//! ```
//!
//! This stage has no pass through memory of its own: `rotated_adam` and `adam` run its formula in theirs.

use nys_kernels::Lane;

use super::field::Extent::{Columns, Rows};
use super::field::{Field, state};
use crate::optimizers::kron::plan::{Decay, Plan};

state! {
    Momentum {
        sum: Field::signed("momentum", [Rows, Columns]),
    }
}

#[derive(Debug, Clone, Copy)]
pub struct Nesterov {
    decay: Decay,
    beta_1: f64,
    to_mean: f64,
}

impl Nesterov {
    pub fn new(plan: &Plan) -> Self {
        Self {
            decay: plan.momentum,
            beta_1: plan.beta_1,
            to_mean: 1.0 / (plan.beta_1 * plan.momentum.count + 1.0),
        }
    }

    /// The new sum, and `M`.
    #[inline(always)]
    pub fn add<L: Lane>(self, sum: L, gradient: L) -> [L; 2] {
        let sum = self.decay.add(sum, gradient);
        [sum, (sum * self.beta_1 + gradient) * self.to_mean]
    }
}
