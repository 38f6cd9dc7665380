//! Counting and logging the gradients that could not be used.

use std::sync::atomic::{AtomicU64, Ordering};

use super::state::NysKronState;

/// Why a gradient was ignored.
#[derive(Debug, Clone, Copy)]
pub(super) enum Fault {
    NotFinite,
    /// Its entries are finite, and its squared norm is not.
    Overflow,
    /// A device counts both alike.
    Either,
}

/// The count over all of an optimizer's parameters.
#[derive(Debug, Default)]
pub(super) struct Ignored(AtomicU64);

impl Ignored {
    pub fn total(&self) -> u64 {
        self.0.load(Ordering::Relaxed)
    }

    /// Notes that the parameter of `shape`, whose `state` this is, ignored `count` more gradients.
    pub fn report(&self, count: u64, fault: Fault, shape: &[usize], state: &mut NysKronState) {
        if count == 0 {
            return;
        }
        state.notes.ignored = state.notes.ignored.saturating_add(count);
        let total = self.0.fetch_add(count, Ordering::Relaxed).saturating_add(count);
        let cause = match fault {
            Fault::NotFinite => "they were NaN or infinite",
            Fault::Overflow => "they were finite, but so large that their squares overflow",
            Fault::Either => "they were NaN or infinite, or so large that their squares overflow",
        };
        log::warn!(
            "NysKron ignored {count} gradient(s) of a {shape:?} parameter by step {}, and {total} in all: {cause}. \
             Check the data and the loss, or lower the learning rate",
            state.counts.steps
        );
    }
}
