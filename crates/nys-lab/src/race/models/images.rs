//! The models of images.

use burn::module::{Initializer, Module, Param};
use burn::nn::conv::{Conv2d, Conv2dConfig};
use burn::nn::transformer::{TransformerEncoder, TransformerEncoderConfig, TransformerEncoderInput};
use burn::nn::{Dropout, DropoutConfig, Linear, LinearConfig};
use burn::tensor::activation::{log_sigmoid, relu};
use burn::tensor::module::adaptive_avg_pool2d;
use burn::tensor::{Device, Distribution, Tensor};

use super::layers::Layers;

const STANDARD_NORMAL: Distribution = Distribution::Normal(0.0, 1.0);

/// A variational autoencoder of pixels from 0 to 1.
#[derive(Module, Debug)]
pub struct Variational {
    /// Gives a code's means, and then the logarithms of its variances.
    encoder: Layers,
    decoder: Layers,
}

impl Variational {
    pub fn new(pixels: usize, hidden: usize, code: usize, device: &Device) -> Self {
        Self {
            encoder: Layers::new(&[pixels, hidden, 2 * code], device),
            decoder: Layers::new(&[code, hidden, pixels], device),
        }
    }

    /// The negative evidence lower bound of an image, in nats.
    pub(super) fn loss(&self, pixels: Tensor<2>) -> Tensor<1> {
        let encoded = self.encoder.forward(pixels.clone());
        let code = encoded.dims()[1] / 2;
        let (mean, log_variance) = (encoded.clone().narrow(1, 0, code), encoded.narrow(1, code, code));
        let noise = mean.random_like(STANDARD_NORMAL) * (log_variance.clone() / 2.0).exp();
        let logits = self.decoder.forward(mean.clone() + noise);
        let surprise = -(logits.clone() * pixels + log_sigmoid(-logits));
        let divergence = (mean.square() + log_variance.clone().exp() - log_variance - 1.0) / 2.0;
        (surprise.sum_dim(1) + divergence.sum_dim(1)).mean()
    }
}

/// A diffusion model: it finds an image again, from a noisy copy and the noise's share in it.
#[derive(Module, Debug)]
pub struct Denoiser {
    layers: Layers,
}

impl Denoiser {
    pub fn new(pixels: usize, hidden: usize, device: &Device) -> Self {
        Self { layers: Layers::new(&[pixels + 1, hidden, hidden, pixels], device) }
    }

    pub(super) fn loss(&self, pixels: Tensor<2>) -> Tensor<1> {
        let clean = pixels * 2.0 - 1.0;
        let share = clean.clone().narrow(1, 0, 1).random_like(Distribution::Uniform(0.0, 1.0));
        let noise = clean.random_like(STANDARD_NORMAL) * share.clone().sqrt();
        let noisy = clean.clone() * (-share.clone() + 1.0).sqrt() + noise;
        (self.layers.forward(Tensor::cat(vec![noisy, share], 1)) - clean).square().mean()
    }
}

/// A vision transformer for square, grey images, which it cuts into 4 x 4 patches.
#[derive(Module, Debug)]
pub struct Patches {
    embedding: Linear,
    /// `[1, patches, width]`.
    positions: Param<Tensor<3>>,
    encoder: TransformerEncoder,
    head: Linear,
    patch_side: usize,
}

impl Patches {
    /// Patches along a side of the image.
    pub const ACROSS: usize = 4;
    const WIDTH: usize = 32;

    pub fn new(side: usize, classes: usize, device: &Device) -> Self {
        let (patch_side, width) = (side / Self::ACROSS, Self::WIDTH);
        let small = Initializer::Normal { mean: 0.0, std: 0.1 };
        let encoder = TransformerEncoderConfig::new(width, 2 * width, 2, 2).with_norm_first(true);
        Self {
            embedding: LinearConfig::new(patch_side * patch_side, width).init(device),
            positions: small.init([1, Self::ACROSS * Self::ACROSS, width], device),
            encoder: encoder.with_dropout(0.0).init(device),
            head: LinearConfig::new(width, classes).init(device),
            patch_side,
        }
    }

    pub(super) fn logits(&self, pixels: Tensor<2>) -> Tensor<2> {
        let (samples, across, side) = (pixels.dims()[0], Self::ACROSS, self.patch_side);
        let patches = pixels.reshape([samples, across, side, across, side]).swap_dims(2, 3);
        let tokens = self.embedding.forward(patches.reshape([samples, across * across, side * side]));
        let outputs = self.encoder.forward(TransformerEncoderInput::new(tokens + self.positions.val()));
        self.head.forward(relu(outputs).mean_dim(1).flatten(1, 2))
    }
}

/// The network of Burn's guide, scaled down to pictures of 14 x 14.
#[derive(Module, Debug)]
pub struct Guide {
    convolutions: [Conv2d; 2],
    dropout: Dropout,
    hidden: Linear,
    head: Linear,
}

impl Guide {
    pub const SIDE: usize = 14;
    /// The channels after each convolution, and the side that pooling leaves.
    const CHANNELS: [usize; 2] = [8, 16];
    const POOLED: usize = 5;
    const HIDDEN: usize = 128;

    pub fn new(classes: usize, device: &Device) -> Self {
        let [first, second] = Self::CHANNELS;
        Self {
            convolutions: [[1, first], [first, second]]
                .map(|channels| Conv2dConfig::new(channels, [3, 3]).init(device)),
            dropout: DropoutConfig::new(0.5).init(),
            hidden: LinearConfig::new(second * Self::POOLED * Self::POOLED, Self::HIDDEN).init(device),
            head: LinearConfig::new(Self::HIDDEN, classes).init(device),
        }
    }

    pub(super) fn logits(&self, pixels: Tensor<2>) -> Tensor<2> {
        let images = pixels.clone().reshape([pixels.dims()[0], 1, Self::SIDE, Self::SIDE]);
        let convolved =
            self.convolutions.iter().fold(images, |x, layer| self.dropout.forward(layer.forward(x)));
        let pooled = adaptive_avg_pool2d(relu(convolved), [Self::POOLED; 2]).flatten(1, 3);
        self.head.forward(relu(self.dropout.forward(self.hidden.forward(pooled))))
    }
}
