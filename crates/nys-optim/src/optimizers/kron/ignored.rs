//! Counting and logging the gradients that were not finite.

use std::sync::atomic::{AtomicU64, Ordering};

/// The count over all of an optimizer's parameters.
#[derive(Debug, Default)]
pub(super) struct Ignored(AtomicU64);

impl Ignored {
    pub fn total(&self) -> u64 {
        self.0.load(Ordering::Relaxed)
    }

    /// Notes that the parameter of `shape` ignored `count` more gradients, up to its `step`.
    pub fn report(&self, count: u64, shape: &[usize], step: u64) {
        if count > 0 {
            let total = self.0.fetch_add(count, Ordering::Relaxed) + count;
            log::warn!(
                "NysKron ignored {count} gradient(s) of a {shape:?} parameter by step {step}, and {total} in all: \
                 they were NaN or infinite. Check the data and the loss, or lower the learning rate"
            );
        }
    }
}
