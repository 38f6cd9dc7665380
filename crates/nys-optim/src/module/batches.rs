//! Sources of batches.

use std::ops::Range;

use nys_core::Seed;

use crate::whole_model::objective::Pass;

/// A data set that can be gone through again and again.
///
/// Burn's `Arc<dyn DataLoader<B>>` is one. So is a slice, array or `Vec` of `(batch, samples)`
/// pairs, which is the fastest: its batches are built once, and each pass only reorders them.
pub trait Batches {
    /// What the loss closure takes.
    type Batch: Clone;

    /// Samples in all the batches together.
    fn samples(&self) -> usize;

    /// Every batch once. A run resumes exactly if the order depends on `seed` alone.
    fn pass(&self, seed: Seed) -> Pass<'_, Self::Batch>;

    /// The same data, for passes that must not wait for those over `self`. Optimizers open a pass while
    /// another is half read. The default, `None`, says that this is safe.
    fn independent_copy(&self) -> Option<Box<dyn Batches<Batch = Self::Batch> + '_>> {
        None
    }

    /// The samples whose indices are in `range`, as an independent data set. Optimizers use it to read part of a
    /// pass. The default, `None`, suits data whose order depends on the seed alone.
    fn subset(&self, range: Range<usize>) -> Option<Box<dyn Batches<Batch = Self::Batch> + '_>> {
        let _ = range;
        None
    }
}

impl<B: Clone> Batches for [(B, usize)] {
    type Batch = B;

    fn samples(&self) -> usize {
        self.iter().map(|(_, samples)| samples).sum()
    }

    fn pass(&self, seed: Seed) -> Pass<'_, B> {
        Box::new(seed.choose(self.len(), self.len()).into_iter().map(|index| Ok(self[index].clone())))
    }
}

impl<B: Clone> Batches for Vec<(B, usize)> {
    type Batch = B;

    fn samples(&self) -> usize {
        self[..].samples()
    }

    fn pass(&self, seed: Seed) -> Pass<'_, B> {
        self[..].pass(seed)
    }
}

impl<B: Clone, const N: usize> Batches for [(B, usize); N] {
    type Batch = B;

    fn samples(&self) -> usize {
        self[..].samples()
    }

    fn pass(&self, seed: Seed) -> Pass<'_, B> {
        self[..].pass(seed)
    }
}

/// The loader's own shuffle gives the order. Turn it on: a curvature sample is a pass's first batches.
#[cfg(feature = "dataset")]
impl<B: Clone> Batches for std::sync::Arc<dyn burn::data::dataloader::DataLoader<B>> {
    type Batch = B;

    fn samples(&self) -> usize {
        self.num_items()
    }

    fn pass(&self, _seed: Seed) -> Pass<'_, B> {
        let (mut batches, mut seen) = (self.iter(), 0);
        Box::new(std::iter::from_fn(move || {
            let batch = batches.next()?.map_err(|error| nys_core::Error::Data(error.to_string()));
            let before = std::mem::replace(&mut seen, batches.progress().items_processed);
            Some(batch.map(|batch| (batch, seen.saturating_sub(before))))
        }))
    }

    fn independent_copy(&self) -> Option<Box<dyn Batches<Batch = B> + '_>> {
        self.subset(0..self.num_items())
    }

    fn subset(&self, range: Range<usize>) -> Option<Box<dyn Batches<Batch = B> + '_>> {
        Some(Box::new(self.slice(range.start, range.end)))
    }
}
