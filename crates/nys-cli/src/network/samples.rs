//! Samples in memory, and their batches.

use burn::tensor::activation::log_softmax;
use burn::tensor::{Device, Int, Tensor, TensorData};
use nys_optim::{Batches, Pass, Seed};

/// Inputs and their classes.
#[derive(Debug, Clone)]
pub struct Batch {
    /// `[samples, channels, height, width]`; for text or a row of numbers, `[samples, 1, 1, length]`.
    pub inputs: Tensor<4>,
    /// `[predictions]`.
    pub labels: Tensor<1, Int>,
}

impl Batch {
    /// The mean loss of `logits`, which are `[predictions, classes]`.
    pub fn cross_entropy(&self, logits: Tensor<2>) -> Tensor<1> {
        -log_softmax(logits, 1).gather(1, self.labels.clone().reshape([-1, 1])).mean()
    }
}

/// Samples of one shape.
#[derive(Debug)]
#[non_exhaustive]
pub struct Samples {
    /// Their values, sample after sample.
    pub inputs: Vec<f32>,
    /// Their classes. Each sample has as many, and at least one.
    pub labels: Vec<i32>,
    /// A sample's channels, height and width.
    pub shape: [usize; 3],
}

impl Samples {
    /// None yet. Each will be a row of `width` numbers.
    pub fn rows(width: usize) -> Self {
        Self { inputs: Vec::new(), labels: Vec::new(), shape: [1, 1, width] }
    }

    /// Adds a sample.
    pub fn push(&mut self, inputs: &[f32], labels: impl IntoIterator<Item = i32>) {
        self.inputs.extend(inputs);
        self.labels.extend(labels);
    }

    /// The numbers in a sample.
    pub fn width(&self) -> usize {
        self.shape.iter().product()
    }

    /// How many there are.
    pub fn count(&self) -> usize {
        self.inputs.len() / self.width()
    }

    /// The samples at `indices`.
    #[must_use]
    pub fn select(&self, indices: &[usize]) -> Self {
        fn gather<T: Copy>(values: &[T], count: usize, indices: &[usize]) -> Vec<T> {
            let each = values.len() / count.max(1);
            indices.iter().map(|index| &values[index * each..][..each]).collect::<Vec<_>>().concat()
        }
        let count = self.count();
        Self {
            inputs: gather(&self.inputs, count, indices),
            labels: gather(&self.labels, count, indices),
            ..*self
        }
    }

    /// The indices of at most `most` samples, evenly spaced.
    pub fn evenly_spaced(&self, most: usize) -> Vec<usize> {
        let count = most.min(self.count());
        (0..count).map(|index| index * self.count() / count).collect()
    }

    /// Removes the last `share` of the samples, and returns them.
    #[must_use]
    pub fn split_off(&mut self, share: f64) -> Self {
        let (count, width) = (self.count(), self.width());
        let kept = count - (count as f64 * share).ceil() as usize;
        let labels = self.labels.split_off(kept * (self.labels.len() / count.max(1)));
        Self { inputs: self.inputs.split_off(kept * width), labels, ..*self }
    }
}

/// Samples in shuffled batches of one size. A last, short batch is left out.
pub struct Loader<'a> {
    /// The samples.
    pub samples: &'a Samples,
    /// Samples in a batch.
    pub batch_size: usize,
    /// The side that images are stretched to, if any.
    pub resolution: Option<usize>,
    /// Where the batches go.
    pub device: Device,
}

impl Loader<'_> {
    /// The batch of the samples at `indices`.
    pub fn batch(&self, indices: &[usize]) -> Batch {
        let Samples { inputs, labels, shape: [channels, height, width] } = self.samples.select(indices);
        let inputs = TensorData::new(inputs, [indices.len(), channels, height, width]);
        let mut inputs = Tensor::from_data(inputs, &self.device);
        if let Some(side) = self.resolution {
            let nearest = |from: usize| {
                let picks: Vec<i32> = (0..side).map(|to| (to * from / side) as i32).collect();
                Tensor::<1, Int>::from_data(&picks[..], &self.device)
            };
            inputs = inputs.select(2, nearest(height)).select(3, nearest(width));
        }
        Batch { inputs, labels: Tensor::from_data(&labels[..], &self.device) }
    }
}

impl Batches for Loader<'_> {
    type Batch = Batch;

    fn samples(&self) -> usize {
        self.samples.count() / self.batch_size * self.batch_size
    }

    fn pass(&self, seed: Seed) -> Pass<'_, Batch> {
        let (order, size) = (seed.choose(self.samples.count(), self.samples.count()), self.batch_size);
        Box::new(
            (0..order.len() / size).map(move |batch| Ok((self.batch(&order[batch * size..][..size]), size))),
        )
    }
}
