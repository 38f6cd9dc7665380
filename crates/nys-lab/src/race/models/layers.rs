//! What the models share.

use burn::module::{Initializer, Module};
use burn::nn::{Embedding, EmbeddingConfig, Linear, LinearConfig};
use burn::tensor::activation::relu;
use burn::tensor::{Device, Tensor};

pub(super) fn table(rows: usize, width: usize, device: &Device) -> Embedding {
    let small = Initializer::Normal { mean: 0.0, std: 0.1 };
    EmbeddingConfig::new(rows, width).with_initializer(small).init(device)
}

/// The first `width` columns of `rows`, and the others.
pub(super) fn split(rows: Tensor<2>, width: usize) -> (Tensor<2>, Tensor<2>) {
    (rows.clone().slice_dim(1, ..width), rows.slice_dim(1, width..))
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

    pub(super) fn inputs(&self) -> usize {
        self.layers[0].weight.dims()[0]
    }

    pub(super) fn forward(&self, inputs: Tensor<2>) -> Tensor<2> {
        let first = self.layers[0].forward(inputs);
        self.layers[1..].iter().fold(first, |x, layer| layer.forward(relu(x)))
    }
}
