//! The model of nanoGPT's recipe for a CPU: pre-norm, GELU, no biases, no dropout, and a head tied to the embedding.

use burn::module::Initializer;
use burn::nn::attention::generate_autoregressive_mask;
use burn::nn::{Embedding, EmbeddingConfig, LayerNorm, LayerNormConfig, Linear, LinearConfig};
use burn::prelude::*;
use burn::tensor::activation::{gelu, softmax};

/// The characters that the model reads at once.
pub const CONTEXT: usize = 64;
const LAYERS: usize = 4;
const HEADS: usize = 4;
const WIDTH: usize = 128;
/// The deviation of the first weights.
const DEVIATION: f64 = 0.02;

#[derive(Module, Debug)]
pub struct Gpt {
    characters: Embedding,
    positions: Embedding,
    blocks: Vec<Block>,
    norm: LayerNorm,
}

#[derive(Module, Debug)]
struct Block {
    attention_norm: LayerNorm,
    /// Queries, keys and values, side by side.
    attention_in: Linear,
    attention_out: Linear,
    mlp_norm: LayerNorm,
    mlp_in: Linear,
    mlp_out: Linear,
}

impl Gpt {
    pub fn new(alphabet: usize, device: &Device) -> Self {
        let normal = |std: f64| Initializer::Normal { mean: 0.0, std };
        let embedding =
            |rows| EmbeddingConfig::new(rows, WIDTH).with_initializer(normal(DEVIATION)).init(device);
        let linear = |from, to, std| {
            LinearConfig::new(from, to).with_bias(false).with_initializer(normal(std)).init(device)
        };
        let norm = || LayerNormConfig::new(WIDTH).with_bias(false).init(device);
        // Each block writes to the residual stream twice.
        let residual_deviation = DEVIATION / ((2 * LAYERS) as f64).sqrt();
        let block = |_| Block {
            attention_norm: norm(),
            attention_in: linear(WIDTH, 3 * WIDTH, DEVIATION),
            attention_out: linear(WIDTH, WIDTH, residual_deviation),
            mlp_norm: norm(),
            mlp_in: linear(WIDTH, 4 * WIDTH, DEVIATION),
            mlp_out: linear(4 * WIDTH, WIDTH, residual_deviation),
        };
        let blocks = (0..LAYERS).map(block).collect();
        Self { characters: embedding(alphabet), positions: embedding(CONTEXT), blocks, norm: norm() }.train()
    }

    /// For `text` of `[samples, length]`, the logits of each next character, `[samples * length, alphabet]`.
    pub fn logits(&self, text: Tensor<2, Int>) -> Tensor<2> {
        let positions = self.positions.weight.val().narrow(0, 0, text.dims()[1]);
        let x = self.characters.forward(text) + positions.unsqueeze();
        let x = self.blocks.iter().fold(x, |x, block| block.forward(x));
        self.norm.forward(x).flatten::<2>(0, 1).matmul(self.characters.weight.val().transpose())
    }
}

impl Block {
    fn forward(&self, x: Tensor<3>) -> Tensor<3> {
        let x = x.clone() + self.attend(self.attention_norm.forward(x));
        x.clone() + self.mlp_out.forward(gelu(self.mlp_in.forward(self.mlp_norm.forward(x))))
    }

    fn attend(&self, x: Tensor<3>) -> Tensor<3> {
        let ([samples, length, _], head_width) = (x.dims(), WIDTH / HEADS);
        let is_later = generate_autoregressive_mask(samples * HEADS, length, &x.device());
        let all = self.attention_in.forward(x);
        let [queries, keys, values] = [0, 1, 2].map(|part| {
            let by_head =
                all.clone().narrow(2, part * WIDTH, WIDTH).reshape([samples, length, HEADS, head_width]);
            by_head.swap_dims(1, 2).reshape([samples * HEADS, length, head_width])
        });
        let scores =
            (queries / (head_width as f64).sqrt()).matmul(keys.transpose()).mask_fill(is_later, f32::MIN);
        let attended = softmax(scores, 2).matmul(values).reshape([samples, HEADS, length, head_width]);
        self.attention_out.forward(attended.swap_dims(1, 2).reshape([samples, length, WIDTH]))
    }
}
