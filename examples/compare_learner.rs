//! `Compare` on the network of Burn's guide, under a `Learner` at a constant learning rate.
//!
//! With a file's name as its argument, it draws its answer there as SVG.

mod common;

use burn::nn::conv::{Conv2d, Conv2dConfig};
use burn::nn::loss::CrossEntropyLossConfig;
use burn::nn::pool::{AdaptiveAvgPool2d, AdaptiveAvgPool2dConfig};
use burn::nn::{Dropout, DropoutConfig, Linear, LinearConfig};
use burn::prelude::*;
use burn::tensor::activation::relu;
use burn::train::metric::LossMetric;
use burn::train::{ClassificationOutput, InferenceStep, Learner, SupervisedTraining, TrainOutput, TrainStep};
use common::Batch;
use nys_optim::Compare;

fn main() -> anyhow::Result<()> {
    // What you have already.
    let (device, folder) = (common::device(), tempfile::tempdir()?);
    let (train, validation) = common::digits();
    let loader = |digits: &Vec<_>| common::loader(digits.clone(), &device);
    let training = |epochs: usize| {
        let training = SupervisedTraining::new(folder.path(), loader(&train), loader(&validation));
        training.num_epochs(epochs).with_application_logger(None)
    };

    // The five lines that compare.
    let comparison = Compare::new(1e-3, 10).with_progress(|run| eprintln!("{run}")).run_curves(|trial| {
        let training = training(trial.steps).metric_valid_numeric(trial.watch(LossMetric::new()));
        training.launch(Learner::new(Model::new(trial.seed, &device), trial.optimizer(), trial.learning_rate))
    })?;
    println!("{comparison}");

    if let Some(path) = std::env::args_os().nth(1) {
        std::fs::write(path, comparison.to_svg()?)?;
    }
    Ok(())
}

/// The layers of Burn's guide, at the sizes that suit digits of 8 x 8 pixels.
#[derive(Module, Debug)]
struct Model {
    first: Conv2d,
    second: Conv2d,
    pool: AdaptiveAvgPool2d,
    dropout: Dropout,
    hidden: Linear,
    head: Linear,
}

impl Model {
    fn new(seed: u64, device: &Device) -> Self {
        device.seed(seed);
        let model = Self {
            first: Conv2dConfig::new([1, 8], [3, 3]).init(device),
            second: Conv2dConfig::new([8, 16], [3, 3]).init(device),
            pool: AdaptiveAvgPool2dConfig::new([4, 4]).init(),
            dropout: DropoutConfig::new(0.5).init(),
            hidden: LinearConfig::new(16 * 4 * 4, 128).init(device),
            head: LinearConfig::new(128, 10).init(device),
        };
        model.train()
    }

    fn classify(&self, Batch { pixels, labels }: Batch) -> ClassificationOutput {
        let x = self.dropout.forward(self.first.forward(pixels.reshape([-1, 1, 8, 8])));
        let x = relu(self.dropout.forward(self.second.forward(x)));
        let x: Tensor<2> = self.pool.forward(x).flatten(1, 3);
        let logits = self.head.forward(relu(self.dropout.forward(self.hidden.forward(x))));
        let loss =
            CrossEntropyLossConfig::new().init(&logits.device()).forward(logits.clone(), labels.clone());
        ClassificationOutput::new(loss, logits, labels)
    }
}

impl TrainStep for Model {
    type Input = Batch;
    type Output = ClassificationOutput;

    fn step(&self, batch: Batch) -> TrainOutput<ClassificationOutput> {
        let output = self.classify(batch);
        TrainOutput::new(self, output.loss.backward(), output)
    }
}

impl InferenceStep for Model {
    type Input = Batch;
    type Output = ClassificationOutput;

    fn step(&self, batch: Batch) -> ClassificationOutput {
        self.classify(batch)
    }
}
