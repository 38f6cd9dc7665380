//! Sources of batches.

use burn::tensor::Device;
use nys_core::{Result, Seed};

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
        Some(Box::new(self.slice(0, self.num_items())))
    }
}

/// Self-tuning prices a batch of unknown size at this many samples.
pub(crate) const TYPICAL_BATCH: usize = 128;

/// A batch, or one device's shard of it.
#[derive(Clone)]
pub(crate) struct Part<B> {
    pub batch: B,
    pub samples: usize,
    /// Where its tensors are, if not beside the model.
    pub device: Option<Device>,
}

/// Batches of any type, each as its parts.
pub(crate) struct PartSource<'a, B> {
    pub samples: usize,
    pub pass: Box<dyn Fn(Seed) -> Pass<'a, Vec<Part<B>>> + 'a>,
}

impl<'a, B: Clone + 'a> PartSource<'a, B> {
    pub fn new(data: &'a (impl Batches<Batch = B> + ?Sized)) -> Self {
        let whole = |(batch, samples)| (vec![Part { batch, samples, device: None }], samples);
        let pass = move |seed| -> Pass<'a, _> {
            let filled = data.pass(seed).filter(|item| !matches!(item, Ok((_, 0))));
            Box::new(filled.map(move |item| item.map(whole)))
        };
        Self { samples: data.samples(), pass: Box::new(pass) }
    }

    /// A data set of one batch.
    pub fn single(parts: Vec<Part<B>>) -> Self {
        let samples = parts.iter().map(|part| part.samples).sum();
        Self { samples, pass: Box::new(move |_| Box::new(std::iter::once(Ok((parts.clone(), samples))))) }
    }
}

impl<B> PartSource<'_, B> {
    /// The first parts of a pass that hold at least `samples` samples.
    pub fn take(&self, samples: usize, seed: Seed) -> Result<Vec<Part<B>>> {
        let (mut parts, mut seen) = (Vec::new(), 0);
        for item in (self.pass)(seed) {
            let (batch, count) = item?;
            parts.extend(batch);
            seen += count;
            if seen >= samples {
                break;
            }
        }
        Ok(parts)
    }
}
