//! A text file as numbered characters, and batches of it.

use std::collections::BTreeSet;
use std::path::Path;

use anyhow::{Context, Result, ensure};
use burn::prelude::*;
use encoding_rs::UTF_8;

use crate::model::CONTEXT;

/// The model's head has a row for each distinct character.
const LARGEST_ALPHABET: usize = 20_000;

pub struct Text {
    pub alphabet: Vec<char>,
    /// The first nine tenths, and the last.
    pub train: Vec<i32>,
    pub validation: Vec<i32>,
}

impl Text {
    pub fn read(path: &Path) -> Result<Self> {
        let bytes = std::fs::read(path).with_context(|| format!("cannot read {}", path.display()))?;
        let (text, _, is_malformed) = UTF_8.decode(&bytes);
        ensure!(!is_malformed, "{} is not text in UTF-8: save it as that", path.display());
        let text = text.replace("\r\n", "\n");
        let alphabet: Vec<char> = text.chars().collect::<BTreeSet<_>>().into_iter().collect();
        ensure!(
            alphabet.len() <= LARGEST_ALPHABET,
            "the text has over {LARGEST_ALPHABET} distinct characters"
        );
        let mut train: Vec<i32> =
            text.chars().map(|character| alphabet.partition_point(|&it| it < character) as i32).collect();
        let validation = train.split_off(train.len() * 9 / 10);
        ensure!(validation.len() > CONTEXT, "the text needs over {} characters", 10 * CONTEXT);
        Ok(Self { alphabet, train, validation })
    }
}

/// The pieces of `text` that begin at `starts`, and the character after each of theirs.
pub fn batch(text: &[i32], starts: &[usize], device: &Device) -> (Tensor<2, Int>, Tensor<1, Int>) {
    let pieces = |shift: usize| {
        let numbers: Vec<i32> =
            starts.iter().flat_map(|start| &text[start + shift..][..CONTEXT]).copied().collect();
        Tensor::<1, Int>::from_data(&numbers[..], device)
    };
    (pieces(0).reshape([starts.len(), CONTEXT]), pieces(1))
}
