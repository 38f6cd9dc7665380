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
use nys_cli::data::Batch;
use nys_cli::networks::Network;
use nys_cli::train::Learns;

use agents::{Policy, QFunction};
use experts::Experts;
use forecaster::Forecaster;
use graph::GraphNetwork;
use images::{Denoiser, Guide, Patches, Variational};
use layers::{Layers, split};
use text::{BagOfWords, NextToken, Reader, Recurrent, SkipGram};

/// Any of the models. One type keeps the training loop from being compiled for each.
///
/// Where a model predicts numbers and not classes, they are the last columns of its samples.
#[derive(Module, Debug)]
#[allow(clippy::large_enum_variant, reason = "there are few models at a time")]
pub enum Model {
    Reference(Network),
    Classifier(Layers),
    Regressor(Layers),
    Autoencoder(Layers),
    Variational(Variational),
    Denoiser(Denoiser),
    Patches(Patches),
    Guide(Guide),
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

impl Learns for Model {
    fn loss(&self, batch: &Batch) -> Tensor<1> {
        let rows = batch.inputs.clone().flatten(1, 3);
        let squared_error = |rows, width: usize, predict: &dyn Fn(Tensor<2>) -> Tensor<2>| {
            let (inputs, targets) = split(rows, width);
            (predict(inputs) - targets).square().mean()
        };
        match self {
            Self::Reference(network) => network.loss(batch),
            Self::Classifier(layers) => batch.cross_entropy(layers.forward(rows)),
            Self::Regressor(layers) => squared_error(rows, layers.inputs(), &|inputs| layers.forward(inputs)),
            Self::Autoencoder(layers) => (layers.forward(rows.clone()) - rows).square().mean(),
            Self::Variational(model) => model.loss(rows),
            Self::Denoiser(model) => model.loss(rows),
            Self::Patches(model) => batch.cross_entropy(model.logits(rows)),
            Self::Guide(model) => batch.cross_entropy(model.logits(rows)),
            Self::Experts(model) => batch.cross_entropy(model.logits(rows)),
            Self::BagOfWords(model) => batch.cross_entropy(model.logits(rows)),
            Self::NextToken(model) => batch.cross_entropy(model.logits(rows)),
            Self::Recurrent(model) => batch.cross_entropy(model.logits(rows)),
            Self::Reader(model) => batch.cross_entropy(model.logits(rows)),
            Self::SkipGram(model) => model.loss(rows),
            Self::Graph(model) => batch.cross_entropy(model.logits(rows)),
            Self::Forecaster(model) => squared_error(rows, model.past(), &|past| model.forecast(past)),
            Self::QFunction(model) => model.loss(rows),
            Self::Policy(model) => model.loss(rows),
            #[cfg(feature = "pretrained")]
            Self::MiniLm(model) => batch.cross_entropy(model.logits(rows.int())),
        }
    }
}

impl Model {
    /// The mean loss that the model is judged by. An agent's training loss says nothing of its skill.
    pub fn test_loss(&self, batch: &Batch) -> Tensor<1> {
        match self {
            Self::QFunction(model) => model.error(batch.inputs.clone().flatten(1, 3)),
            Self::Policy(model) => model.regret(batch.inputs.clone().flatten(1, 3)),
            _ => self.loss(batch),
        }
    }
}
