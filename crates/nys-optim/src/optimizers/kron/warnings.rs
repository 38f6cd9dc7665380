//! Telling the user of gradients that could not be used, and of steps that take the slow path.

use std::sync::Mutex;
use std::sync::atomic::{AtomicU64, Ordering};

use nys_core::internal::threads::lock;
use nys_kernels::Fallback;

use super::stages::screen::Fault;
use super::state::NysKronState;

/// What an optimizer has logged, over all its parameters.
#[derive(Debug, Default)]
pub(super) struct Warnings {
    ignored: AtomicU64,
    fallbacks: Mutex<Vec<Fallback>>,
}

impl Warnings {
    pub fn ignored_gradients(&self) -> u64 {
        self.ignored.load(Ordering::Relaxed)
    }

    /// Logs that the parameter of `shape` runs as tensor operations, unless another did for the same `cause`.
    pub fn fall_back(&self, cause: Fallback, shape: &[usize]) {
        let mut logged = lock(&self.fallbacks);
        if !logged.contains(&cause) {
            logged.push(cause);
            log::warn!(
                "NysKron steps a {shape:?} parameter by tensor operations, which are several times slower than its \
                 kernels: {cause}. `NysKronReport` shows each parameter's path"
            );
        }
    }

    /// Notes that the parameter of `shape`, whose `state` this is, ignored `count` more gradients.
    pub fn ignore(&self, count: u64, fault: Fault, shape: &[usize], state: &mut NysKronState) {
        if count == 0 {
            return;
        }
        state.notes.ignored = state.notes.ignored.saturating_add(count);
        let total = self.ignored.fetch_add(count, Ordering::Relaxed).saturating_add(count);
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
