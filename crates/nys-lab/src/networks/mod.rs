//! The reference networks.

mod efficientnet;
mod layers;
pub(crate) mod plain;
mod resnet;
mod transformer;

use anyhow::{Result, bail, ensure};
use burn::module::Module;
use burn::tensor::{Device, Tensor};

pub use efficientnet::EfficientNet;
pub use plain::{Cnn, Mlp};
pub use resnet::{RESNET_18, ResNet};
pub use transformer::Transformer;

/// A kind of network.
#[derive(Debug, Clone, Copy, PartialEq, Eq, clap::ValueEnum)]
pub enum Architecture {
    /// Hidden layers of 256 and 128, with ReLU
    Mlp,
    /// Two convolutions with BatchNorm, and a hidden layer
    Cnn,
    /// Two of Burn's encoder layers, on characters
    Transformer,
    /// Residual blocks; sizes small, 18, 34, 50, 101 and 152
    Resnet,
    /// Inverted residual blocks with squeeze and excitation; sizes small and b0
    Efficientnet,
}

/// Any of the networks. One type keeps the training loop from being compiled for each.
#[derive(Module, Debug)]
#[allow(clippy::large_enum_variant, reason = "there is one network at a time")]
pub enum Network {
    /// See [`Mlp`].
    Mlp(Mlp),
    /// See [`Cnn`].
    Cnn(Cnn),
    /// See [`Transformer`].
    Transformer(Transformer),
    /// See [`ResNet`].
    ResNet(ResNet),
    /// See [`EfficientNet`].
    EfficientNet(EfficientNet),
}

impl Network {
    /// A network for samples of `shape` (channels, height, width; or 1, 1, characters).
    pub fn new(
        architecture: Architecture,
        size: &str,
        shape: [usize; 3],
        classes: usize,
        device: &Device,
    ) -> Result<Self> {
        let convolves = !matches!(architecture, Architecture::Mlp | Architecture::Transformer);
        ensure!(
            !convolves || shape[1].min(shape[2]) >= 4,
            "convolutional networks need images of at least 4 x 4"
        );
        Ok(match (architecture, size) {
            (Architecture::Mlp, "small") => Self::Mlp(Mlp::new(shape.iter().product(), classes, device)),
            (Architecture::Cnn, "small") => Self::Cnn(Cnn::new(shape, classes, device)),
            (Architecture::Transformer, "small") => {
                Self::Transformer(Transformer::new(shape[2], classes, device))
            }
            (Architecture::Resnet, _) => Self::ResNet(ResNet::new(size, shape[0], classes, device)?),
            (Architecture::Efficientnet, _) => {
                Self::EfficientNet(EfficientNet::new(size, shape[0], classes, device)?)
            }
            _ => bail!("only resnet and efficientnet come in sizes"),
        })
    }

    /// `[samples, channels, height, width]` to `[predictions, classes]`. Text has one prediction for
    /// each character.
    pub fn logits(&self, inputs: Tensor<4>) -> Tensor<2> {
        match self {
            Self::Mlp(network) => network.logits(inputs),
            Self::Cnn(network) => network.logits(inputs),
            Self::Transformer(network) => network.logits(inputs),
            Self::ResNet(network) => network.logits(inputs),
            Self::EfficientNet(network) => network.logits(inputs),
        }
    }
}
