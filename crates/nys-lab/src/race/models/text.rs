//! The models of text.

use burn::module::Module;
use burn::nn::gru::{Gru, GruConfig};
use burn::nn::{Embedding, Linear, LinearConfig, Lstm, LstmConfig};
use burn::tensor::activation::{log_sigmoid, relu};
use burn::tensor::{Device, Tensor};

use super::layers::{Layers, split, table};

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

    pub(super) fn logits(&self, words: Tensor<2>) -> Tensor<2> {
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

    pub(super) fn logits(&self, context: Tensor<2>) -> Tensor<2> {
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

    pub(super) fn logits(&self, tokens: Tensor<2>) -> Tensor<2> {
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

    /// Each of the `rows` holds a word, its candidates, and a sign for each of those: 1 for the true neighbour, and -1
    /// for the others.
    pub(super) fn loss(&self, rows: Tensor<2>) -> Tensor<1> {
        let candidates = rows.dims()[1] / 2;
        let (words, signs) = split(rows, 1 + candidates);
        let words = words.int();
        let centre = self.table.forward(words.clone().narrow(1, 0, 1));
        let others = self.neighbour_table.forward(words.narrow(1, 1, candidates));
        let scores = (others * centre).sum_dim(2).flatten(1, 2);
        -log_sigmoid(scores * signs).mean()
    }
}

/// A GRU that classifies a text from its last state.
#[derive(Module, Debug)]
pub struct Reader {
    table: Embedding,
    gru: Gru,
    head: Linear,
}

impl Reader {
    pub fn new(words: usize, width: usize, hidden: usize, classes: usize, device: &Device) -> Self {
        Self {
            table: table(words, width, device),
            gru: GruConfig::new(width, hidden, true).init(device),
            head: LinearConfig::new(hidden, classes).init(device),
        }
    }

    pub(super) fn logits(&self, words: Tensor<2>) -> Tensor<2> {
        let last = words.dims()[1] - 1;
        let states = self.gru.forward(self.table.forward(words.int()), None);
        self.head.forward(states.narrow(1, last, 1).flatten(1, 2))
    }
}
