//! Batches as the optimizers see them: each as its parts, one for each device.

use burn::tensor::Device;
use nys_core::{Result, Seed};

use super::batches::Batches;
use super::subsets::{Cut, batch_size};
use crate::whole_model::objective::Pass;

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

/// Draws at least so many samples, or gives `None` if the start of a pass will do.
type Sampler<'a, B> = Box<dyn Fn(usize, Seed) -> Result<Option<Vec<Part<B>>>> + 'a>;

/// Batches of any type, each as its parts.
pub(crate) struct PartSource<'a, B> {
    pub samples: usize,
    pub pass: Box<dyn Fn(Seed) -> Pass<'a, Vec<Part<B>>> + 'a>,
    sampler: Option<Sampler<'a, B>>,
}

impl<'a, B: Clone + 'a> PartSource<'a, B> {
    pub fn new(data: &'a (impl Batches<Batch = B> + ?Sized)) -> Self {
        let whole = |(batch, samples)| (vec![Part { batch, samples, device: None }], samples);
        let pass = move |seed| -> Pass<'a, _> {
            let filled = data.pass(seed).filter(|item| !matches!(item, Ok((_, 0))));
            Box::new(filled.map(move |item| item.map(whole)))
        };
        Self { samples: data.samples(), pass: Box::new(pass), sampler: None }
    }

    /// For `data` that lasts for one call. A loader's first pass may be the same in every call, so a sample is
    /// drawn from a [`Cut`].
    pub fn for_one_call(data: &'a (impl Batches<Batch = B> + ?Sized)) -> Self {
        let sampler = move |samples, seed| {
            let cut = batch_size(data)?.and_then(|batch_size| Cut::new(data, batch_size, seed));
            cut.map(|cut| PartSource::new(&cut).take(samples, seed)).transpose()
        };
        Self { sampler: Some(Box::new(sampler)), ..Self::new(data) }
    }

    /// A data set of one batch.
    pub fn single(parts: Vec<Part<B>>) -> Self {
        let samples = parts.iter().map(|part| part.samples).sum();
        let pass = move |_| -> Pass<'a, _> { Box::new(std::iter::once(Ok((parts.clone(), samples)))) };
        Self { samples, pass: Box::new(pass), sampler: None }
    }
}

impl<B> PartSource<'_, B> {
    /// Random parts that hold at least `samples` samples, or all.
    pub fn sample(&self, samples: usize, seed: Seed) -> Result<Vec<Part<B>>> {
        let drawn = match &self.sampler {
            Some(sampler) if samples < self.samples => sampler(samples, seed)?,
            _ => None,
        };
        drawn.map_or_else(|| self.take(samples, seed), Ok)
    }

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
