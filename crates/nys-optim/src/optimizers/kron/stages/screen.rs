//! Screening a gradient, so that no later sum can overflow.
//!
//! ```text
//! G = 0                              if |G|^2 is not finite
//! G = G sqrt(min(1, HUGE / |G|^2))   otherwise
//! ```

use nys_kernels::Source::{Number, Of, Take};
use nys_kernels::{Lane, Machine, Output, formula};

use super::field::{Field, state};
use crate::optimizers::kron::constants::HUGE;
use crate::optimizers::kron::plan::{Plan, Role};

state! {
    Screen {
        /// The gradients that were ignored and that are not yet reported.
        ignored: Field::counter("ignored"),
    }
}

/// Why a gradient was ignored.
#[derive(Debug, Clone, Copy)]
pub enum Fault {
    NotFinite,
    /// Its entries are finite, and its squared norm is not.
    Overflow,
    /// The count in the state does not tell the two apart.
    Either,
}

/// A gradient, and the sums of its squares.
pub struct Measured<T> {
    pub entries: T,
    /// `[1, 1]`.
    pub squared_norm: T,
    /// That of each of a matrix's `S` rows, `[1, S]`. For any other role, it is that of the whole again.
    pub squared_norms: T,
}

impl<T: Clone> Screen<T> {
    /// The screened gradient. One that is ignored is counted in the state, unless its fault is returned.
    pub fn screen(
        &mut self,
        machine: &impl Machine<Matrix = T>,
        plan: &Plan,
        entries: T,
    ) -> (Measured<T>, Option<Fault>) {
        let gradient = measure(machine, plan, entries);
        let total = machine.stack_total(&gradient.squared_norm);
        let fault = match machine.peek(&total) {
            Some(&[total, ..]) if total <= HUGE as f32 => return (gradient, None),
            // To look at entries in half precision makes a copy in f32, so that is left until now.
            Some(&[total, ..]) if !total.is_finite() => machine.peek(&gradient.entries).map(|entries| {
                if entries.iter().all(|entry| entry.is_finite()) { Fault::Overflow } else { Fault::NotFinite }
            }),
            _ => None,
        };

        let is_finite = machine.map([Of(&total)], formula!(|[total]| total.is_finite()));
        let read = [Take(machine.scale(total, &is_finite)), Of(&is_finite), Number(fault.is_none().into())];
        let [share, factor] = machine.sweep(
            [&mut self.ignored],
            read,
            [Output::Entries; 2],
            formula!(|[ignored], [total, is_finite, counts]| {
                let share = is_finite / (total * (1.0 / HUGE)).at_least(1.0);
                ([ignored + is_finite.complement() * counts], [share, share.sqrt()])
            }),
        );
        let screened = Measured {
            entries: machine.scale(gradient.entries, &factor),
            squared_norm: machine.scale(gradient.squared_norm, &share),
            squared_norms: machine.scale(gradient.squared_norms, &share),
        };
        (screened, fault)
    }
}

fn measure<M: Machine>(machine: &M, plan: &Plan, entries: M::Matrix) -> Measured<M::Matrix> {
    if plan.role != Role::Matrix {
        let squared_norm = machine.sum(Output::Total, [Of(&entries)], formula!(|[entry]| entry.square()));
        return Measured { entries, squared_norms: squared_norm.clone(), squared_norm };
    }
    let [squared_norms, squared_norm] = machine.sweep(
        [],
        [Of(&entries)],
        [Output::Sums(plan.sides.short), Output::Total],
        formula!(|[], [entry]| ([], [entry.square(); 2])),
    );
    Measured { entries, squared_norm, squared_norms }
}
