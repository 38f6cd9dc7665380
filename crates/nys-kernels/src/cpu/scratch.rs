//! Memory for the CPU's kernels to work in.

use std::fmt;
use std::sync::Mutex;

use nys_core::internal::threads::lock;

/// Numbers in a cache line. A vector that straddles two lines takes twice as long to load.
pub(super) const LINE: usize = 16;

/// The first index in `values` at which a cache line starts.
pub(super) fn line_start(values: &[f32]) -> usize {
    values.as_ptr().align_offset(LINE * size_of::<f32>()).min(LINE)
}

/// Buffers that the CPU's kernels borrow. Keep one in an optimizer, so that its steps reuse them.
#[derive(Default)]
pub struct Scratch(Mutex<Vec<Vec<f32>>>);

impl Scratch {
    /// Runs `work` on `length` numbers of any value, which start on a cache line.
    #[inline(always)]
    pub(super) fn lend<R>(&self, length: usize, work: impl FnOnce(&mut [f32]) -> R) -> R {
        if length == 0 {
            return work(&mut []);
        }
        let mut buffer = lock(&self.0).pop().unwrap_or_default();
        if buffer.len() < length + LINE {
            buffer = vec![0.0; length + LINE];
        }
        let start = line_start(&buffer);
        let result = work(&mut buffer[start..][..length]);
        lock(&self.0).push(buffer);
        result
    }
}

impl fmt::Debug for Scratch {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Scratch").finish_non_exhaustive()
    }
}
