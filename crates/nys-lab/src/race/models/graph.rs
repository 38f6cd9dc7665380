//! A graph convolutional network.

use burn::module::Module;
use burn::nn::{Dropout, DropoutConfig, Linear, LinearConfig};
use burn::tensor::activation::relu;
use burn::tensor::{Device, Tensor};

const HIDDEN: usize = 16;
const DROPOUT: f64 = 0.5;

/// Two graph convolutions, with dropout between them. It holds its graph, and a sample is a node's number.
#[derive(Module, Debug)]
pub struct GraphNetwork {
    /// Each node's weights for itself and its neighbours, `[nodes, nodes]`.
    mixing: Tensor<2>,
    /// `mixing` times the nodes' features, `[nodes, features]`.
    mixed_features: Tensor<2>,
    first: Linear,
    dropout: Dropout,
    head: Linear,
}

impl GraphNetwork {
    pub fn new(mixing: Tensor<2>, mixed_features: Tensor<2>, classes: usize, device: &Device) -> Self {
        Self {
            first: LinearConfig::new(mixed_features.dims()[1], HIDDEN).init(device),
            dropout: DropoutConfig::new(DROPOUT).init(),
            head: LinearConfig::new(HIDDEN, classes).init(device),
            mixing,
            mixed_features,
        }
    }

    /// `[samples, 1]` to `[samples, classes]`.
    pub(super) fn logits(&self, nodes: Tensor<2>) -> Tensor<2> {
        let hidden = self.dropout.forward(relu(self.first.forward(self.mixed_features.clone())));
        let mixing = self.mixing.clone().select(0, nodes.int().flatten(0, 1));
        self.head.forward(mixing.matmul(hidden))
    }
}
