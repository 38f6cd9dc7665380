//! What the examples share: a device, a small real data set and a model for it.

#![allow(dead_code, reason = "each example uses a part")]

use std::sync::Arc;

use burn::data::dataloader::batcher::Batcher;
use burn::data::dataloader::{DataLoader, DataLoaderBuilder};
use burn::data::dataset::InMemDataset;
use burn::nn::loss::CrossEntropyLossConfig;
use burn::nn::{Linear, LinearConfig};
use burn::optim::{GradientsParams, ModuleOptimizer};
use burn::prelude::*;
use burn::tensor::activation::relu;
use burn::train::{ClassificationOutput, InferenceStep, TrainOutput, TrainStep};
use nys_optim::Seed;

/// The device that the feature flags choose, with autodiff.
pub fn device() -> Device {
    #[cfg(feature = "wgpu")]
    let device = Device::wgpu(burn::tensor::DeviceKind::DefaultDevice);
    #[cfg(all(feature = "ndarray", not(feature = "wgpu")))]
    #[allow(deprecated, reason = "users still ask for this backend")]
    let device = Device::ndarray();
    #[cfg(not(any(feature = "ndarray", feature = "wgpu")))]
    let device = Device::default();
    device.autodiff()
}

/// 64 pixels, and the digit that they show.
pub type Digit = (Vec<f32>, i32);

#[derive(Clone, Debug)]
pub struct Batch {
    /// `[samples, 64]`.
    pub pixels: Tensor<2>,
    /// `[samples]`.
    pub labels: Tensor<1, Int>,
}

/// 1,408 training and 389 test images of handwritten digits (Alpaydin and Kaynak), which smartcore ships.
pub fn digits() -> (Vec<Digit>, Vec<Digit>) {
    let set = smartcore::dataset::digits::load_dataset();
    let digit =
        |(pixels, &label): (&[f32], &f32)| (pixels.iter().map(|pixel| pixel / 16.0).collect(), label as i32);
    let mut train: Vec<Digit> = set.data.chunks(64).zip(&set.target).map(digit).collect();
    let test = train.split_off(1408);
    (train, test)
}

pub struct Stack;

impl Batcher<Digit, Batch> for Stack {
    fn batch(&self, digits: Vec<Digit>, device: &Device) -> Batch {
        let (pixels, labels): (Vec<Vec<f32>>, Vec<i32>) = digits.into_iter().unzip();
        let pixels = Tensor::from_data(TensorData::new(pixels.concat(), [labels.len(), 64]), device);
        Batch { pixels, labels: Tensor::from_data(&labels[..], device) }
    }
}

/// Shuffled batches of 64.
pub fn loader(digits: Vec<Digit>, device: &Device) -> Arc<dyn DataLoader<Batch>> {
    DataLoaderBuilder::new(Stack)
        .batch_size(64)
        .shuffle(0)
        .num_workers(1)
        .set_device(device.clone())
        .build(InMemDataset::new(digits))
}

/// Trains a new classifier on random batches of 64. The rate falls from its peak to zero over the `steps`.
pub fn train(
    mut optim: ModuleOptimizer,
    rate: f64,
    steps: usize,
    seed: u64,
    digits: &[Digit],
    device: &Device,
) -> (Classifier, ModuleOptimizer) {
    let mut model = Classifier::with_seed(seed, device);
    for step in 0..steps {
        let chosen = Seed::new(seed).child(step as u64).choose(digits.len(), 64);
        let batch = Stack.batch(chosen.into_iter().map(|index| digits[index].clone()).collect(), device);
        let grads = GradientsParams::from_grads(model.classify(batch).loss.backward(), &model);
        model = optim.step(rate * (steps - step) as f64 / steps as f64, model, grads);
    }
    (model, optim)
}

#[derive(Module, Debug)]
pub struct Classifier {
    hidden: Linear,
    head: Linear,
}

impl Classifier {
    /// The same weights each time.
    pub fn new(device: &Device) -> Self {
        Self::with_seed(0, device)
    }

    pub fn with_seed(seed: u64, device: &Device) -> Self {
        device.seed(seed);
        Self { hidden: LinearConfig::new(64, 64).init(device), head: LinearConfig::new(64, 10).init(device) }
            .train()
    }

    pub fn logits(&self, pixels: Tensor<2>) -> Tensor<2> {
        self.head.forward(relu(self.hidden.forward(pixels)))
    }

    pub fn classify(&self, batch: Batch) -> ClassificationOutput {
        let (loss, logits) =
            (CrossEntropyLossConfig::new().init(&batch.pixels.device()), self.logits(batch.pixels));
        ClassificationOutput::new(loss.forward(logits.clone(), batch.labels.clone()), logits, batch.labels)
    }

    /// The mean loss on `digits`, and the percentage that is right.
    pub fn score(&self, digits: &[Digit], device: &Device) -> (f32, f32) {
        let found = self.valid().classify(Stack.batch(digits.to_vec(), &device.clone().inner()));
        let right = found.output.argmax(1).reshape([-1]).equal(found.targets).float().mean();
        (found.loss.into_scalar(), 100.0 * right.into_scalar::<f32>())
    }
}

impl TrainStep for Classifier {
    type Input = Batch;
    type Output = ClassificationOutput;

    fn step(&self, batch: Batch) -> TrainOutput<ClassificationOutput> {
        let output = self.classify(batch);
        TrainOutput::new(self, output.loss.backward(), output)
    }
}

impl InferenceStep for Classifier {
    type Input = Batch;
    type Output = ClassificationOutput;

    fn step(&self, batch: Batch) -> ClassificationOutput {
        self.classify(batch)
    }
}
