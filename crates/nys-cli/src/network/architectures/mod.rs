//! The reference networks.

mod efficientnet;
mod layers;
pub(crate) mod plain;
mod resnet;
mod transformer;

use anyhow::{Result, bail, ensure};
use burn::module::Module;
use burn::store::ModuleRecord;
use burn::tensor::{Bytes, Device, Tensor};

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

    /// The network that the record in `bytes` is of. A ResNet's size is the record's.
    pub(crate) fn stored(
        architecture: Architecture,
        size: &str,
        side: usize,
        classes: usize,
        bytes: Vec<u8>,
        device: &Device,
    ) -> Result<Self> {
        let bytes = Bytes::from_bytes_vec(bytes);
        let size = match architecture {
            Architecture::Resnet => {
                resnet::stored_size(&burn_pack::Reader::from_bytes(bytes.clone())?.tensor_names())?
            }
            _ => size,
        };
        let network = Self::new(architecture, size, [3, side, side], classes, device)?;
        Ok(network.try_load_record(ModuleRecord::from_bytes(bytes)?)?)
    }

    /// A lower bound on what a backward pass keeps for each pixel of a picture: the f32 maps of the first layers.
    pub(crate) fn least_bytes_a_pixel(&self) -> f64 {
        /// The small sizes have fewer weights than this, and the others more.
        const SMALL: usize = 1_000_000;
        match self {
            Self::Mlp(_) | Self::Transformer(_) => 4.0,
            Self::ResNet(_) | Self::EfficientNet(_) if self.num_params() > SMALL => 300.0,
            _ => 50.0,
        }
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
