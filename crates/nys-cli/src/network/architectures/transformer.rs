//! A character-level language model.

use burn::module::{Initializer, Module};
use burn::nn::activation::ActivationConfig;
use burn::nn::attention::generate_autoregressive_mask;
use burn::nn::transformer::{TransformerEncoder, TransformerEncoderConfig, TransformerEncoderInput};
use burn::nn::{Embedding, EmbeddingConfig, LayerNorm, LayerNormConfig, Linear, LinearConfig};
use burn::tensor::{Device, Tensor};

/// The width of `nys train transformer`.
const WIDTH: usize = 96;

/// Two causal, pre-norm encoder layers, with four heads, ReLU and learned positions.
#[derive(Module, Debug)]
pub struct Transformer {
    characters: Embedding,
    positions: Embedding,
    encoder: TransformerEncoder,
    norm: LayerNorm,
    head: Linear,
}

impl Transformer {
    pub(super) fn new(context: usize, alphabet: usize, device: &Device) -> Self {
        Self::with_widths(context, alphabet, [WIDTH, 4 * WIDTH], device)
    }

    /// `hidden` is the width inside each feed-forward block.
    pub fn with_widths(
        context: usize,
        alphabet: usize,
        [width, hidden]: [usize; 2],
        device: &Device,
    ) -> Self {
        let small = Initializer::Normal { mean: 0.0, std: 0.1 };
        let embedding = |rows| EmbeddingConfig::new(rows, width).with_initializer(small.clone()).init(device);
        let encoder = TransformerEncoderConfig::new(width, hidden, 4, 2)
            .with_dropout(0.0)
            .with_norm_first(true)
            .with_activation(ActivationConfig::Relu);
        Self {
            characters: embedding(alphabet),
            positions: embedding(context),
            encoder: encoder.init(device),
            norm: LayerNormConfig::new(width).init(device),
            head: LinearConfig::new(width, alphabet).init(device),
        }
    }

    pub(super) fn logits(&self, text: Tensor<4>) -> Tensor<2> {
        let [samples, _, _, context] = text.dims();
        let mask = generate_autoregressive_mask(samples, context, &text.device());
        let x = self.characters.forward(text.reshape([samples, context]).int())
            + self.positions.weight.val().unsqueeze();
        let x = self.encoder.forward(TransformerEncoderInput::new(x).mask_attn(mask));
        self.head.forward(self.norm.forward(x).flatten(0, 1))
    }
}
