//! Batches of pictures, which are decoded when their turn comes.

use std::collections::BTreeSet;
use std::path::Path;
use std::sync::{Arc, Mutex};

use anyhow::{Context, Result};
use burn::data::dataloader::batcher::Batcher;
use burn::data::dataloader::{DataLoader, DataLoaderBuilder};
use burn::data::dataset::InMemDataset;
use burn::tensor::{Device, Tensor, TensorData};
use image::RgbImage;
use nys_core::internal::threads::lock;
use nys_optim::{Batches, Pass, Seed};

use super::crop::Preparation;
use super::decode::decode;
use crate::network::samples::Batch;
use crate::output::{say, shown};

/// An image file.
pub struct Entry {
    pub path: Box<Path>,
    pub class: usize,
}

/// The paths of the files that could not be used.
pub type Skipped = Arc<Mutex<BTreeSet<String>>>;

/// The training or the validation pictures.
#[derive(Clone)]
pub struct Pictures {
    pub entries: Arc<Vec<Entry>>,
    /// The side of the square that a network sees.
    pub side: u32,
    pub preparation: Preparation,
    pub batch_size: usize,
    /// Threads that decode.
    pub workers: usize,
    pub skipped: Skipped,
    pub device: Device,
}

/// How a pass shows the pictures.
#[derive(Clone, Copy)]
pub enum Views {
    /// The centre of each, in order.
    Central,
    /// Shuffled, cropped and mirrored by this seed. A last, short batch is left out.
    Random(Seed),
}

/// A view of a picture with its class, or `None` for a file that is skipped.
type Sample = Option<(RgbImage, usize)>;

/// What a worker does with a picture's index.
struct Viewer {
    pictures: Pictures,
    views: Views,
}

impl Batcher<usize, Vec<Sample>> for Viewer {
    fn batch(&self, indices: Vec<usize>, _device: &Device) -> Vec<Sample> {
        indices.into_iter().map(|index| self.pictures.sample(index, self.views)).collect()
    }
}

/// A pass whose pictures are decoded by other threads.
///
/// One Burn loader with several workers delivers in any order, and queues 100 whole batches. So each worker has a
/// loader of its own, of single pictures, and they are read in turn. A run then repeats, with any number of workers.
pub struct Workers<'a> {
    pictures: &'a Pictures,
    loaders: Vec<Arc<dyn DataLoader<Vec<Sample>>>>,
    count: usize,
}

impl Pictures {
    /// Batches in a pass of random views.
    pub fn steps_in_a_pass(&self) -> usize {
        self.entries.len() / self.batch_size
    }

    /// A pass, from its batch number `first` on.
    pub fn start_pass(&self, views: Views, first: usize) -> Workers<'_> {
        let order = self.order(views).split_off(first * self.batch_size);
        let loader = |worker: usize| {
            let indices = order.iter().copied().skip(worker).step_by(self.workers).collect();
            let builder = DataLoaderBuilder::new(Viewer { pictures: self.clone(), views });
            builder
                .batch_size(1)
                .num_workers(1)
                .set_device(self.device.clone())
                .build(InMemDataset::new(indices))
        };
        Workers {
            pictures: self,
            loaders: (0..self.workers.min(order.len())).map(loader).collect(),
            count: order.len(),
        }
    }

    fn order(&self, views: Views) -> Vec<usize> {
        let count = self.entries.len();
        match views {
            Views::Central => (0..count).collect(),
            Views::Random(seed) => {
                let mut order = seed.choose(count, count);
                order.truncate(self.samples());
                order
            }
        }
    }

    fn sample(&self, index: usize, views: Views) -> Sample {
        let Entry { path, class } = &self.entries[index];
        let picture = decode(path).map_err(|error| {
            if lock(&self.skipped).insert(shown(&**path)) {
                say!("warning: skipping {}: {error}", shown(&**path));
            }
        });
        let view = match views {
            Views::Central => self.preparation.central(&picture.ok()?, self.side),
            Views::Random(seed) => {
                self.preparation.random(&picture.ok()?, self.side, seed.child(index as u64))
            }
        };
        Some((view, *class))
    }

    /// The batch of those `samples` that could be decoded, if there is any.
    fn stack(&self, samples: Vec<Sample>) -> Option<Batch> {
        let (mut values, mut labels) = (Vec::new(), Vec::new());
        for (view, class) in samples.into_iter().flatten() {
            self.preparation.append_standardised(&view, &mut values);
            labels.push(class as i32);
        }
        let (count, side) = (labels.len(), self.side as usize);
        (count > 0).then(|| {
            let inputs = Tensor::from_data(TensorData::new(values, [count, 3, side, side]), &self.device);
            Batch { inputs, labels: Tensor::from_data(&labels[..], &self.device) }
        })
    }
}

impl Workers<'_> {
    /// Each batch, or `None` if all its files are skipped.
    pub fn batches(&self) -> impl Iterator<Item = Result<Option<Batch>>> {
        let mut queues: Vec<_> = self.loaders.iter().map(|loader| loader.iter()).collect();
        let batch_size = self.pictures.batch_size;
        (0..self.count).step_by(batch_size).map(move |start| {
            let mut samples = Vec::new();
            for position in start..self.count.min(start + batch_size) {
                let queue = &mut queues[position % self.loaders.len()];
                samples.extend(queue.next().context("a thread that decodes pictures has failed")??);
            }
            Ok(self.pictures.stack(samples))
        })
    }
}

/// For `NysSgd`'s sketches. They take few pictures for their work, so those are decoded on the caller's thread.
impl Batches for Pictures {
    type Batch = Batch;

    fn samples(&self) -> usize {
        self.steps_in_a_pass() * self.batch_size
    }

    fn pass(&self, seed: Seed) -> Pass<'_, Batch> {
        let views = Views::Random(seed);
        let order = self.order(views);
        Box::new((0..order.len()).step_by(self.batch_size).filter_map(move |start| {
            let indices = &order[start..start + self.batch_size];
            let batch = self.stack(indices.iter().map(|&index| self.sample(index, views)).collect())?;
            let [count] = batch.labels.dims();
            Some(Ok((batch, count)))
        }))
    }
}
