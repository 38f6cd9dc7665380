//! Counts of the numbers that GPU kernels read and write, taken from their arguments. No device reports these.

use std::sync::atomic::{AtomicUsize, Ordering};

/// The numbers in tensors of a parameter's size.
pub static ENTRIES: Count = Count(AtomicUsize::new(0));
/// The numbers in scratch buffers.
pub static SCRATCH: Count = Count(AtomicUsize::new(0));

/// A count over all threads.
pub struct Count(AtomicUsize);

impl Count {
    /// Counts `numbers` more.
    pub fn add(&self, numbers: usize) {
        self.0.fetch_add(numbers, Ordering::Relaxed);
    }

    /// The count since the last call.
    pub fn take(&self) -> usize {
        self.0.swap(0, Ordering::Relaxed)
    }
}
