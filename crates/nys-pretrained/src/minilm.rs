//! MiniLM, a small BERT that turns a text into a vector.

use burn::module::{Lora, Module, ParamGroup};
use burn::nn::transformer::{TransformerEncoder, TransformerEncoderConfig, TransformerEncoderInput};
use burn::nn::{Embedding, EmbeddingConfig, LayerNorm, LayerNormConfig, Linear, LinearConfig};
use burn::tensor::{Device, Int, Tensor};
use serde_json::json;

use crate::error::{Error, Result};
use crate::source::Source;
use crate::weights::{load_weights, weight_shapes};

/// The model's name on Hugging Face.
pub const MINILM: &str = "sentence-transformers/all-MiniLM-L6-v2";

// From the model's `config.json`.
const VOCABULARY: usize = 30_522;
pub(crate) const POSITIONS: usize = 512;
pub(crate) const PADDING: u32 = 0;
const SEGMENTS: usize = 2;
const WIDTH: usize = 384;
const INNER_WIDTH: usize = 1536;
const HEADS: usize = 12;
const NORM_EPSILON: f64 = 1e-12;

/// From the names of Hugging Face's `BertModel` to ours.
const RENAMES: [(&str, &str); 11] = [
    (r"^embeddings\.word_embeddings", "words"),
    (r"^embeddings\.position_embeddings", "positions"),
    (r"^embeddings\.token_type_embeddings", "segments"),
    (r"^embeddings\.LayerNorm", "norm"),
    (r"^encoder\.layer\.", "encoder.layers."),
    (r"attention\.self", "mha"),
    (r"attention\.output\.dense", "mha.output"),
    (r"attention\.output\.LayerNorm", "norm_1"),
    (r"intermediate\.dense", "pwff.linear_inner"),
    (r"output\.dense", "pwff.linear_outer"),
    (r"output\.LayerNorm", "norm_2"),
];

/// The encoder of [`MINILM`], without dropout.
#[derive(Module, Debug)]
pub struct MiniLm {
    words: Embedding,
    positions: Embedding,
    segments: Embedding,
    norm: LayerNorm,
    encoder: TransformerEncoder,
}

impl MiniLm {
    /// The model with its published weights, and as many layers as those have.
    pub fn load(source: &Source, device: &Device) -> Result<Self> {
        let is_a_layers = |name: &&String| name.ends_with("intermediate.dense.weight");
        let layers = weight_shapes(source)?.keys().filter(is_a_layers).count().max(1);
        // The weights' shapes do not show these.
        let config = source.config()?;
        for (key, ours) in [
            ("model_type", json!("bert")),
            ("hidden_act", json!("gelu")),
            ("position_embedding_type", json!("absolute")),
            ("num_attention_heads", json!(HEADS)),
        ] {
            if let Some(other) = config.get(key).filter(|&found| *found != ours) {
                let cause = format!("it is another model's, whose `{key}` is {other} and not {ours}");
                return Err(Error::unusable(source.file("config.json")?, cause));
            }
        }
        let table = |rows| EmbeddingConfig::new(rows, WIDTH).init(device);
        let encoder = TransformerEncoderConfig::new(WIDTH, INNER_WIDTH, HEADS, layers)
            .with_dropout(0.0)
            .with_layer_norm_eps(NORM_EPSILON);
        let model = Self {
            words: table(VOCABULARY),
            positions: table(POSITIONS),
            segments: table(SEGMENTS),
            norm: LayerNormConfig::new(WIDTH).with_epsilon(NORM_EPSILON).init(device),
            encoder: encoder.init(device),
        };
        load_weights(model, source, &RENAMES, None)
    }

    /// Freezes the model, and gives the attention's queries and values adapters of this `rank`.
    #[must_use]
    pub fn with_lora(self, rank: usize) -> Self {
        let adapted = ParamGroup::from_any_predicates(vec!["mha.query", "mha.value"]);
        self.apply_lora(Lora::new(rank, rank as f64).set_param_group(adapted))
    }

    /// Each text's mean output over the tokens that are not padding: `[texts, tokens]` to `[texts, 384]`.
    pub fn embed(&self, tokens: Tensor<2, Int>) -> Tensor<2> {
        let [_, length] = tokens.dims();
        let places = Tensor::<1, Int>::arange(0..length as i64, &tokens.device()).reshape([1, length]);
        let first_segment = self.segments.forward(places.zeros_like());
        let inputs = self.words.forward(tokens.clone()) + self.positions.forward(places) + first_segment;

        let is_padding = tokens.equal_scalar(PADDING);
        let inputs = TransformerEncoderInput::new(self.norm.forward(inputs)).mask_pad(is_padding.clone());
        let outputs = self.encoder.forward(inputs);
        let is_text: Tensor<3> = is_padding.bool_not().float().unsqueeze_dim(2);
        let means = (outputs * is_text.clone()).sum_dim(1) / is_text.sum_dim(1);
        means.flatten(1, 2)
    }
}

/// [`MiniLm`] with a new linear head.
#[derive(Module, Debug)]
pub struct TextClassifier {
    body: MiniLm,
    head: Linear,
}

impl TextClassifier {
    /// Puts a random head for `classes` on `body`.
    pub fn new(body: MiniLm, classes: usize, device: &Device) -> Self {
        Self { body, head: LinearConfig::new(WIDTH, classes).init(device) }
    }

    /// `[texts, tokens]` to `[texts, classes]`.
    pub fn logits(&self, tokens: Tensor<2, Int>) -> Tensor<2> {
        self.head.forward(self.body.embed(tokens))
    }
}
