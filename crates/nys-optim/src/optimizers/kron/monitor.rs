//! Counting and logging the gradients that were not finite.
//!
//! On a GPU each parameter keeps its count there, and posts it here now and then. The next review of any
//! matrix reads the posted counts along with its own numbers, so they cost no wait.

use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Mutex, MutexGuard};

use burn::tensor::Tensor;
use nys_core::Result;
use nys_core::internal::host::to_host;
use nys_core::internal::threads::lock;

/// A count that has waited this many refresh intervals is read by itself: the model has no matrix.
const PATIENCE: u64 = 4;

#[derive(Debug, Default)]
pub(super) struct Monitor {
    total: AtomicU64,
    posted: Mutex<Vec<Posted>>,
}

/// A count that is still on its device.
#[derive(Debug)]
struct Posted {
    /// `[1]`.
    count: Tensor<1>,
    shape: Vec<usize>,
    step: u64,
}

impl Monitor {
    pub fn total(&self) -> u64 {
        self.total.load(Ordering::Relaxed)
    }

    /// Notes that the parameter of `shape` ignored `count` more gradients, up to its `step`.
    pub fn report(&self, count: u64, shape: &[usize], step: u64) {
        if count > 0 {
            let total = self.total.fetch_add(count, Ordering::Relaxed) + count;
            log::warn!(
                "NysKron ignored {count} gradient(s) of a {shape:?} parameter by step {step}, and {total} in all: \
                 they were NaN or infinite. Check the data and the loss, or lower the learning rate"
            );
        }
    }

    /// Leaves `count`, `[1]`, for the next [`read`](Self::read) on its device.
    pub fn post(&self, count: Tensor<1>, shape: &[usize], step: u64, interval: u64) -> Result<()> {
        let overdue =
            |earlier: &Posted| step.saturating_sub(earlier.step) >= PATIENCE.saturating_mul(interval);
        let mut posted = self.posted();
        let unread = posted.iter().find(|earlier| overdue(earlier)).map(|earlier| earlier.count.clone());
        posted.push(Posted { count, shape: shape.into(), step });
        drop(posted);
        unread.map_or(Ok(()), |count| self.read(vec![count]).map(drop))
    }

    /// Reads `vectors`, of which there is at least one, and the counts posted beside them, in one wait.
    pub fn read(&self, mut vectors: Vec<Tensor<1>>) -> Result<Vec<Vec<f64>>> {
        let (device, dtype) = (vectors[0].device(), vectors[0].dtype());
        let lengths: Vec<usize> = vectors.iter().map(|vector| vector.dims()[0]).collect();
        let nearby: Vec<Posted> =
            self.posted().extract_if(.., |posted| posted.count.device() == device).collect();
        vectors.extend(nearby.iter().map(|posted| posted.count.clone().cast(dtype)));

        let mut values = to_host(Tensor::cat(vectors, 0))?.into_iter();
        let found = lengths.into_iter().map(|length| values.by_ref().take(length).collect()).collect();
        for (posted, count) in nearby.iter().zip(values) {
            self.report(count as u64, &posted.shape, posted.step);
        }
        Ok(found)
    }

    fn posted(&self) -> MutexGuard<'_, Vec<Posted>> {
        lock(&self.posted)
    }
}
