//! Reading part of a pass from data whose order no seed decides, such as a Burn loader's.
//!
//! A loader cannot be told an order, or where to go on. Its copies differ from one another if it has no workers,
//! and all start from one shuffle if it has. But it can be cut by index, and both problems are solved that way.

use std::ops::Range;

use nys_core::{Result, Seed};

use super::batches::Batches;
use crate::whole_model::objective::Pass;

/// A cut lies within the first of this many parts of the data, so that most batches still mix nearly all of it.
const CUT_WITHIN: usize = 4;

type Subset<'a, B> = Box<dyn Batches<Batch = B> + 'a>;

/// The samples in a full batch, or `None` for data that has no subsets.
pub(crate) fn batch_size(data: &(impl Batches + ?Sized)) -> Result<Option<usize>> {
    let all = data.subset(0..data.samples()).filter(|all| all.samples() > 0);
    let Some(all) = all else { return Ok(None) };
    let mut largest = 1;
    // One batch of a pass may be short, and a worker may deliver it first.
    for batch in all.pass(Seed::new(0)).take(2) {
        largest = largest.max(batch?.1);
    }
    Ok(Some(largest))
}

/// A random index below `limit` at which a batch starts, or 0.
pub(crate) fn batch_start(limit: usize, batch_size: usize, seed: Seed) -> usize {
    let starts = limit.div_ceil(batch_size).max(1);
    (seed.value() % starts as u64) as usize * batch_size
}

/// The range from `start` that holds `batches` batches, or ends with the data's `samples`.
pub(crate) fn range_of(start: usize, batches: usize, batch_size: usize, samples: usize) -> Range<usize> {
    start..start + batches.saturating_mul(batch_size).min(samples - start)
}

/// All the data, cut in two at a random batch. The same shuffle then picks other samples from the second part.
pub(crate) struct Cut<'a, B> {
    parts: [Subset<'a, B>; 2],
}

impl<'a, B: Clone> Cut<'a, B> {
    /// `None` for data that has no subsets.
    pub fn new(data: &'a (impl Batches<Batch = B> + ?Sized), batch_size: usize, seed: Seed) -> Option<Self> {
        let cut = batch_start(data.samples() / CUT_WITHIN, batch_size, seed);
        Some(Self { parts: [data.subset(0..cut)?, data.subset(cut..data.samples())?] })
    }
}

impl<B: Clone> Batches for Cut<'_, B> {
    type Batch = B;

    fn samples(&self) -> usize {
        self.parts.iter().map(|part| part.samples()).sum()
    }

    /// Each batch comes from a part with a chance that is its share of the samples left.
    fn pass(&self, seed: Seed) -> Pass<'_, B> {
        let mut left = self.parts.each_ref().map(|part| part.samples());
        let mut passes = [None, None];
        Box::new((0..).map_while(move |index| {
            let sample = seed.child(index).value().checked_rem((left[0] + left[1]) as u64)?;
            let part = usize::from(sample >= left[0] as u64);
            let batch = passes[part].get_or_insert_with(|| self.parts[part].pass(seed)).next()?;
            if let Ok((_, samples)) = &batch {
                left[part] = left[part].saturating_sub(*samples);
            }
            Some(batch)
        }))
    }
}
