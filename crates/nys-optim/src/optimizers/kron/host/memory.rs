//! Memory that an optimizer keeps between steps, so that a step allocates none. It is freed with the optimizer.

use std::fmt;
use std::sync::Mutex;

use nys_core::internal::threads::lock;

/// Things to lend, one to each thread that asks at the same time.
#[derive(Default)]
pub(in crate::optimizers::kron) struct Pool<T>(Mutex<Vec<T>>);

impl<T: Default> Pool<T> {
    /// Runs `work` with a spare thing, or with a new one.
    pub fn lend<R>(&self, work: impl FnOnce(&mut T) -> R) -> R {
        let mut thing = lock(&self.0).pop().unwrap_or_default();
        let result = work(&mut thing);
        lock(&self.0).push(thing);
        result
    }
}

impl<T> fmt::Debug for Pool<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Pool").finish_non_exhaustive()
    }
}

/// `length` values of `buffer`, which grows if it is too short. They start on a cache line, as a vector
/// that straddles two takes twice as long to load.
pub(super) fn at_least(buffer: &mut Vec<f32>, length: usize) -> &mut [f32] {
    const CACHE_LINE: usize = 64;
    let slack = CACHE_LINE / size_of::<f32>();
    if buffer.len() < length + slack {
        buffer.resize(length + slack, 0.0);
    }
    let start = buffer.as_ptr().align_offset(CACHE_LINE).min(slack);
    &mut buffer[start..][..length]
}
