//! What the GPU's kernels count of their own use of global memory, while a benchmark or a test asks them to.

use std::sync::Mutex;

use nys_core::internal::threads::lock;

static COUNTED: Mutex<Option<Traffic>> = Mutex::new(None);

/// Numbers that threads loaded and stored. A vector of four counts as four.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct Traffic {
    /// Loads from tensors of the parameter's size, scratch ones included.
    pub whole_loads: u64,
    /// Stores to those.
    pub whole_stores: u64,
    /// Loads of thin matrices, sums and the parts of sums.
    pub small_loads: u64,
    /// Stores of those.
    pub small_stores: u64,
}

/// The traffic of the kernels that start during `work`. Each of them then waits for the device.
pub fn count<T>(work: impl FnOnce() -> T) -> (T, Traffic) {
    *lock(&COUNTED) = Some(Traffic::default());
    let result = work();
    (result, lock(&COUNTED).take().unwrap_or_default())
}

/// Whether kernels should count.
pub fn is_counted() -> bool {
    lock(&COUNTED).is_some()
}

/// Adds the counts of one launch.
pub fn add(launch: Traffic) {
    if let Some(total) = lock(&COUNTED).as_mut() {
        total.whole_loads += launch.whole_loads;
        total.whole_stores += launch.whole_stores;
        total.small_loads += launch.small_loads;
        total.small_stores += launch.small_stores;
    }
}
