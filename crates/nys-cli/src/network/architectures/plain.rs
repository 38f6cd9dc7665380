//! The two plain image classifiers.

use burn::module::Module;
use burn::nn::{Linear, LinearConfig};
use burn::tensor::activation::relu;
use burn::tensor::{Device, Tensor};

use super::layers::ConvNorm;

/// Hidden layers of 256 and 128 units, with ReLU.
#[derive(Module, Debug)]
pub struct Mlp {
    pub(crate) layers: Vec<Linear>,
}

impl Mlp {
    pub(super) fn new(inputs: usize, classes: usize, device: &Device) -> Self {
        let sizes = [inputs, 256, 128, classes];
        Self {
            layers: sizes.windows(2).map(|pair| LinearConfig::new(pair[0], pair[1]).init(device)).collect(),
        }
    }

    pub(super) fn logits(&self, images: Tensor<4>) -> Tensor<2> {
        let first = self.layers[0].forward(images.flatten(1, 3));
        self.layers[1..].iter().fold(first, |x, layer| layer.forward(relu(x)))
    }
}

/// Two 3 x 3 convolutions of stride 2 (16 and 32 channels) with BatchNorm, then 128 hidden units.
#[derive(Module, Debug)]
pub struct Cnn {
    convs: [ConvNorm; 2],
    hidden: Linear,
    head: Linear,
}

impl Cnn {
    pub(super) fn new([channels, height, width]: [usize; 3], classes: usize, device: &Device) -> Self {
        Self {
            convs: [[channels, 16], [16, 32]].map(|channels| ConvNorm::new(channels, 3, 2, device)),
            hidden: LinearConfig::new(32 * height.div_ceil(4) * width.div_ceil(4), 128).init(device),
            head: LinearConfig::new(128, classes).init(device),
        }
    }

    pub(super) fn logits(&self, images: Tensor<4>) -> Tensor<2> {
        let maps = self.convs.iter().fold(images, |x, conv| relu(conv.forward(x)));
        self.head.forward(relu(self.hidden.forward(maps.flatten(1, 3))))
    }
}
