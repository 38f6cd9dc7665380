//! Published models, from Hugging Face by name or from a folder. Not published.
//!
//! The race, `nys-lab train` and the fine-tuning example start from these.

mod error;
mod minilm;
mod source;
mod tokenizer;
mod weights;

pub use error::{Error, Result};
pub use minilm::{MINILM, MiniLm, TextClassifier};
pub use source::Source;
pub use tokenizer::Tokenizer;
pub use weights::{load_weights, weight_shapes};
