//! The race's models, each with its loss.

pub mod agents;
pub mod experts;
pub mod forecaster;
pub mod graph;
pub mod images;
pub mod layers;
pub mod text;

use burn::module::Module;
use burn::tensor::Tensor;
use burn::tensor::activation::log_softmax;

use super::rows::Batch;
use agents::{Policy, QFunction};
use experts::Experts;
use forecaster::Forecaster;
use graph::GraphNetwork;
use images::{Denoiser, Patches, Reference, Variational};
use layers::Layers;
use text::{BagOfWords, NextToken, Reader, Recurrent, SkipGram};

/// Any of the models. One type keeps the training loop from being compiled for each.
#[derive(Module, Debug)]
#[allow(clippy::large_enum_variant, reason = "there are few models at a time")]
pub enum Model {
    Reference(Reference),
    Classifier(Layers),
    Regressor(Layers),
    Autoencoder(Layers),
    Variational(Variational),
    Denoiser(Denoiser),
    Patches(Patches),
    Experts(Experts),
    BagOfWords(BagOfWords),
    NextToken(NextToken),
    Recurrent(Recurrent),
    Reader(Reader),
    SkipGram(SkipGram),
    Graph(GraphNetwork),
    Forecaster(Forecaster),
    QFunction(QFunction),
    Policy(Policy),
    #[cfg(feature = "pretrained")]
    MiniLm(nys_pretrained::TextClassifier),
}

impl Model {
    /// The mean loss of a batch, which training follows.
    pub fn loss(&self, batch: Batch) -> Tensor<1> {
        let Batch { inputs, targets } = batch;
        match self {
            Self::Reference(model) => cross_entropy(model.logits(inputs), targets),
            Self::Classifier(layers) => cross_entropy(layers.forward(inputs), targets),
            Self::Regressor(layers) => (layers.forward(inputs) - targets).square().mean(),
            Self::Autoencoder(layers) => (layers.forward(inputs.clone()) - inputs).square().mean(),
            Self::Variational(model) => model.loss(inputs),
            Self::Denoiser(model) => model.loss(inputs),
            Self::Patches(model) => cross_entropy(model.logits(inputs), targets),
            Self::Experts(model) => cross_entropy(model.logits(inputs), targets),
            Self::BagOfWords(model) => cross_entropy(model.logits(inputs), targets),
            Self::NextToken(model) => cross_entropy(model.logits(inputs), targets),
            Self::Recurrent(model) => cross_entropy(model.logits(inputs), targets),
            Self::Reader(model) => cross_entropy(model.logits(inputs), targets),
            Self::SkipGram(model) => model.loss(inputs, targets),
            Self::Graph(model) => cross_entropy(model.logits(inputs), targets),
            Self::Forecaster(model) => (model.forecast(inputs) - targets).square().mean(),
            Self::QFunction(model) => model.loss(inputs, targets),
            Self::Policy(model) => model.loss(inputs, targets),
            #[cfg(feature = "pretrained")]
            Self::MiniLm(model) => cross_entropy(model.logits(inputs.int()), targets),
        }
    }

    /// The mean loss that the model is judged by. An agent's training loss says nothing of its skill.
    pub fn test_loss(&self, batch: Batch) -> Tensor<1> {
        match self {
            Self::QFunction(model) => model.error(batch.inputs, batch.targets),
            Self::Policy(model) => model.regret(batch.inputs, batch.targets),
            _ => self.loss(batch),
        }
    }
}

fn cross_entropy(logits: Tensor<2>, classes: Tensor<2>) -> Tensor<1> {
    -log_softmax(logits, 1).gather(1, classes.int().reshape([-1, 1])).mean()
}
