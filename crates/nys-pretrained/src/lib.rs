//! Published models, from Hugging Face by name or from a folder.
//!
//! The benchmarks, `nys train` and the fine-tuning example start from these.

mod error;
mod hub;
mod minilm;
mod source;
mod tokenizer;
mod waiting;
mod weights;

pub use error::{Error, Result};
pub use minilm::{MINILM, MiniLm, TextClassifier};
pub use source::Source;
pub use tokenizer::Tokenizer;
pub use weights::{load_weights, weight_shapes};
