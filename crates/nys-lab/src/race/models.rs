//! The race's models, each with its loss.

use burn::module::{Initializer, Module};
use burn::nn::{Embedding, EmbeddingConfig, Linear, LinearConfig, Lstm, LstmConfig};
use burn::tensor::activation::{log_sigmoid, log_softmax, relu};
use burn::tensor::{Device, Tensor};

use super::rows::Batch;
use crate::networks::Network;

/// Any of the models. One type keeps the training loop from being compiled for each.
#[derive(Module, Debug)]
#[allow(clippy::large_enum_variant, reason = "there are few models at a time")]
pub enum Model {
    Reference(Reference),
    Classifier(Layers),
    Regressor(Layers),
    Autoencoder(Layers),
    BagOfWords(BagOfWords),
    NextToken(NextToken),
    Recurrent(Recurrent),
    SkipGram(SkipGram),
}

impl Model {
    /// The mean loss of a batch.
    pub fn loss(&self, batch: Batch) -> Tensor<1> {
        let Batch { inputs, targets } = batch;
        match self {
            Self::Reference(model) => cross_entropy(model.logits(inputs), targets),
            Self::Classifier(layers) => cross_entropy(layers.forward(inputs), targets),
            Self::Regressor(layers) => (layers.forward(inputs) - targets).square().mean(),
            Self::Autoencoder(layers) => (layers.forward(inputs.clone()) - inputs).square().mean(),
            Self::BagOfWords(model) => cross_entropy(model.logits(inputs), targets),
            Self::NextToken(model) => cross_entropy(model.logits(inputs), targets),
            Self::Recurrent(model) => cross_entropy(model.logits(inputs), targets),
            Self::SkipGram(model) => model.loss(inputs, targets),
        }
    }
}

fn cross_entropy(logits: Tensor<2>, classes: Tensor<2>) -> Tensor<1> {
    -log_softmax(logits, 1).gather(1, classes.int().reshape([-1, 1])).mean()
}

fn table(rows: usize, width: usize, device: &Device) -> Embedding {
    let small = Initializer::Normal { mean: 0.0, std: 0.1 };
    EmbeddingConfig::new(rows, width).with_initializer(small).init(device)
}

/// One of the networks of `nys-lab train`.
#[derive(Module, Debug)]
pub struct Reference {
    pub network: Network,
    pub channels: usize,
    pub height: usize,
    pub width: usize,
}

impl Reference {
    fn logits(&self, inputs: Tensor<2>) -> Tensor<2> {
        let samples = inputs.dims()[0];
        self.network.logits(inputs.reshape([samples, self.channels, self.height, self.width]))
    }
}

/// Linear layers with ReLU between them.
#[derive(Module, Debug)]
pub struct Layers {
    layers: Vec<Linear>,
}

impl Layers {
    /// `sizes` runs from the inputs to the outputs.
    pub fn new(sizes: &[usize], device: &Device) -> Self {
        let layer = |pair: &[usize]| LinearConfig::new(pair[0], pair[1]).init(device);
        Self { layers: sizes.windows(2).map(layer).collect() }
    }

    fn forward(&self, inputs: Tensor<2>) -> Tensor<2> {
        let first = self.layers[0].forward(inputs);
        self.layers[1..].iter().fold(first, |x, layer| layer.forward(relu(x)))
    }
}

/// The mean of a document's word vectors, then a linear layer to two classes.
#[derive(Module, Debug)]
pub struct BagOfWords {
    table: Embedding,
    classifier: Linear,
}

impl BagOfWords {
    pub fn new(words: usize, width: usize, device: &Device) -> Self {
        Self { table: table(words, width, device), classifier: LinearConfig::new(width, 2).init(device) }
    }

    fn logits(&self, words: Tensor<2>) -> Tensor<2> {
        let mean = self.table.forward(words.int()).mean_dim(1);
        self.classifier.forward(mean.flatten(1, 2))
    }
}

/// Predicts a token from the vectors of the few before it, laid side by side.
#[derive(Module, Debug)]
pub struct NextToken {
    pub table: Embedding,
    pub hidden: Layers,
    pub head: Linear,
}

impl NextToken {
    /// `hidden` gives the sizes of the hidden layers, of which there is at least one.
    pub fn new(tokens: usize, context: usize, width: usize, hidden: &[usize], device: &Device) -> Self {
        let sizes = [&[context * width], hidden].concat();
        Self {
            table: table(tokens, width, device),
            hidden: Layers::new(&sizes, device),
            head: LinearConfig::new(sizes[hidden.len()], tokens).init(device),
        }
    }

    fn logits(&self, context: Tensor<2>) -> Tensor<2> {
        let vectors = self.table.forward(context.int()).flatten(1, 2);
        self.head.forward(relu(self.hidden.forward(vectors)))
    }
}

/// An LSTM that predicts each next token.
#[derive(Module, Debug)]
pub struct Recurrent {
    table: Embedding,
    lstm: Lstm,
    head: Linear,
}

impl Recurrent {
    pub fn new(tokens: usize, width: usize, hidden: usize, device: &Device) -> Self {
        Self {
            table: table(tokens, width, device),
            lstm: LstmConfig::new(width, hidden, true).init(device),
            head: LinearConfig::new(hidden, tokens).init(device),
        }
    }

    fn logits(&self, tokens: Tensor<2>) -> Tensor<2> {
        let (outputs, _) = self.lstm.forward(self.table.forward(tokens.int()), None);
        self.head.forward(outputs.flatten(0, 1))
    }
}

/// Two tables of word vectors, whose inner products tell a word's neighbour from random words.
#[derive(Module, Debug)]
pub struct SkipGram {
    table: Embedding,
    neighbour_table: Embedding,
}

impl SkipGram {
    pub fn new(words: usize, width: usize, device: &Device) -> Self {
        Self { table: table(words, width, device), neighbour_table: table(words, width, device) }
    }

    /// Each row of `words` holds a word and then its candidates. `signs` is 1 for the true neighbour,
    /// and -1 for the others.
    fn loss(&self, words: Tensor<2>, signs: Tensor<2>) -> Tensor<1> {
        let candidates = signs.dims()[1];
        let words = words.int();
        let centre = self.table.forward(words.clone().narrow(1, 0, 1));
        let others = self.neighbour_table.forward(words.narrow(1, 1, candidates));
        let scores = (others * centre).sum_dim(2).flatten(1, 2);
        -log_sigmoid(scores * signs).mean()
    }
}
