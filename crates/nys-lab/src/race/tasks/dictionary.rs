//! Language models on a text so long that no run sees a part of it twice.

use std::io::Read;
use std::path::Path;

use anyhow::{Context, Result};
use nys_cli::data::{Samples, Task};

use super::tables::shuffled;
use super::text::Vocabulary;
use crate::networks::{Network, Transformer};
use crate::race::loaded_task::LoadedTask;
use crate::race::models::Model;

/// The word pieces. The first are the ASCII characters, and the others the most frequent words.
const PIECES: usize = 1024;
const CHARACTERS: usize = 128;
/// The pieces in a sample.
const CONTEXT: usize = 64;
/// The samples in an evaluation.
const EVALUATED: usize = 128;

/// A transformer of this `width` on the compressed text at `path`.
pub fn transformer(path: &Path, width: usize) -> Result<LoadedTask> {
    let mut text = Vec::new();
    std::fs::File::open(path)
        .and_then(|file| flate2::read::MultiGzDecoder::new(file).read_to_end(&mut text))
        .with_context(|| format!("cannot read {} as compressed text", path.display()))?;
    let mut rows = Samples::rows(CONTEXT);
    for window in pieces(&text).windows(CONTEXT + 1).step_by(CONTEXT) {
        rows.push(&window[..CONTEXT], window[1..].iter().map(|&next| next as i32));
    }
    let build = move |device: &_| {
        let transformer = Transformer::with_widths(CONTEXT, PIECES, [width, 4 * width], device);
        Ok(Model::Reference(Network::Transformer(transformer)))
    };
    // A dictionary's last entries are unlike its first.
    Ok(LoadedTask::new(Task::holding_out(0.01, shuffled(&rows)), build)?.evaluated_on(EVALUATED))
}

/// A frequent word is one piece. Any other is spelt out, and ends in a space.
fn pieces(text: &[u8]) -> Vec<f32> {
    let words = || text.split(u8::is_ascii_whitespace).filter(|word| !word.is_empty());
    let numbers = Vocabulary::new(words(), PIECES - CHARACTERS).encode(words());
    let mut pieces = Vec::new();
    for (word, number) in words().zip(numbers) {
        if number > 0.0 {
            pieces.push(CHARACTERS as f32 + number);
        } else {
            pieces
                .extend(word.iter().chain(b" ").filter(|byte| byte.is_ascii()).map(|&byte| f32::from(byte)));
        }
    }
    pieces
}
