//! The models that are timed, each with a loss on made-up data.

use anyhow::Result;
use burn::module::{Initializer, Module};
use burn::nn::attention::generate_autoregressive_mask;
use burn::nn::loss::CrossEntropyLossConfig;
use burn::nn::transformer::{TransformerEncoder, TransformerEncoderConfig, TransformerEncoderInput};
use burn::nn::{Embedding, EmbeddingConfig, LayerNorm, LayerNormConfig, Linear, LinearConfig};
use burn::tensor::{DType, Device, Distribution, Int, Tensor};
use nys_lab::networks::{Architecture, Network};

/// ImageNet's classes.
const CLASSES: usize = 1000;

/// Software Vulkan gets tiny models.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Scale {
    Real,
    Tiny,
}

pub trait Model: Module {
    /// The loss on a batch in the precision `dtype`.
    fn loss(&self, dtype: DType) -> Tensor<1>;
}

fn random_numbers<const D: usize>(shape: [usize; D], below: usize, device: &Device) -> Tensor<D, Int> {
    Tensor::random(shape, Distribution::Uniform(0.0, below as f64), device)
}

fn cross_entropy(logits: Tensor<2>) -> Tensor<1> {
    let ([rows, classes], device) = (logits.dims(), logits.device());
    let labels = random_numbers([rows], classes, &device);
    CrossEntropyLossConfig::new().init(&device).forward(logits.cast(DType::F32), labels)
}

/// GPT-2 small, of Burn's layers. Those have three matrices for queries, keys and values, where the original has one.
#[derive(Module, Debug)]
pub struct Gpt2 {
    tokens: Embedding,
    positions: Embedding,
    encoder: TransformerEncoder,
    norm: LayerNorm,
    /// Without it, the head is tied to `tokens`.
    head: Option<Linear>,
    sequences: usize,
    length: usize,
}

impl Gpt2 {
    /// A real batch has 2,048 tokens, which a GPU of 8 GB can hold.
    pub fn new(scale: Scale, is_tied: bool, device: &Device) -> Self {
        let [vocabulary, context, width, heads, layers, sequences, length] = if scale == Scale::Real {
            [50_257, 1024, 768, 12, 12, 8, 256]
        } else {
            [128, 16, 16, 2, 1, 2, 8]
        };
        let small = Initializer::Normal { mean: 0.0, std: 0.02 };
        let embedding = |rows| EmbeddingConfig::new(rows, width).with_initializer(small.clone()).init(device);
        let encoder = TransformerEncoderConfig::new(width, 4 * width, heads, layers);
        Self {
            tokens: embedding(vocabulary),
            positions: embedding(context),
            encoder: encoder.with_dropout(0.0).with_norm_first(true).init(device),
            norm: LayerNormConfig::new(width).init(device),
            head: (!is_tied).then(|| LinearConfig::new(width, vocabulary).with_bias(false).init(device)),
            sequences,
            length,
        }
    }
}

impl Model for Gpt2 {
    fn loss(&self, _dtype: DType) -> Tensor<1> {
        let table = self.tokens.weight.val();
        let text = random_numbers([self.sequences, self.length], table.dims()[0], &table.device());
        let x = self.tokens.forward(text) + self.positions.weight.val().narrow(0, 0, self.length).unsqueeze();
        let mask = generate_autoregressive_mask(self.sequences, self.length, &table.device());
        let x = self.encoder.forward(TransformerEncoderInput::new(x).mask_attn(mask));
        let x: Tensor<2> = self.norm.forward(x).flatten(0, 1);
        cross_entropy(match &self.head {
            Some(head) => head.forward(x),
            None => x.matmul(table.transpose()),
        })
    }
}

/// ResNet-50.
#[derive(Module, Debug)]
pub struct Pictures {
    network: Network,
    count: usize,
    side: usize,
}

impl Pictures {
    /// A real batch has 16 pictures of 224 x 224.
    pub fn new(scale: Scale, device: &Device) -> Result<Self> {
        let (size, count, side) = if scale == Scale::Real { ("50", 16, 224) } else { ("small", 2, 16) };
        Ok(Self {
            network: Network::new(Architecture::Resnet, size, [3, side, side], CLASSES, device)?,
            count,
            side,
        })
    }
}

impl Model for Pictures {
    fn loss(&self, dtype: DType) -> Tensor<1> {
        let (shape, device) = ([self.count, 3, self.side, self.side], self.devices().remove(0));
        cross_entropy(
            self.network.logits(Tensor::<4>::random(shape, Distribution::Default, &device).cast(dtype)),
        )
    }
}
