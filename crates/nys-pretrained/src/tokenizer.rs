//! From text to a model's tokens.

use tokenizers::{PaddingParams, PaddingStrategy, TruncationParams};

use crate::error::{Error, Result};
use crate::minilm::{PADDING, POSITIONS};
use crate::source::Source;

/// A text has a token that starts it and one that ends it, and needs room for a word between them.
const FEWEST_TOKENS: usize = 3;

/// Splits texts into a fixed number of tokens.
#[derive(Debug)]
pub struct Tokenizer(tokenizers::Tokenizer);

impl Tokenizer {
    /// The source's `tokenizer.json`, set to truncate or pad every text to `length` tokens.
    pub fn load(source: &Source, length: usize) -> Result<Self> {
        if !(FEWEST_TOKENS..=POSITIONS).contains(&length) {
            let cause = format!("a text takes {FEWEST_TOKENS} to {POSITIONS} tokens, not {length}");
            return Err(Error::Tokenize(cause));
        }
        let path = source.file("tokenizer.json")?;
        let unusable = |cause| Error::unusable(&path, cause);
        let mut tokenizer = tokenizers::Tokenizer::from_file(&path).map_err(unusable)?;
        let truncation = TruncationParams { max_length: length, ..Default::default() };
        tokenizer.with_truncation(Some(truncation)).map_err(unusable)?;
        let strategy = PaddingStrategy::Fixed(length);
        tokenizer.with_padding(Some(PaddingParams { strategy, pad_id: PADDING, ..Default::default() }));
        Ok(Self(tokenizer))
    }

    /// The tokens of `text`. Padding is token 0.
    pub fn encode(&self, text: &str) -> Result<Vec<u32>> {
        let encoding = self.0.encode(text, true).map_err(|cause| Error::Tokenize(cause.to_string()))?;
        Ok(encoding.get_ids().to_vec())
    }
}
