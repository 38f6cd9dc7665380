//! The tasks on text.

use std::collections::HashMap;
use std::hash::Hash;
use std::io::Read;
use std::path::Path;

use anyhow::{Context, Result, bail};
use burn::module::{Lora, Module};
use burn::tensor::Device;
use nys_cli::data::{Samples, Task};
use nys_linear::LibsvmReader;
use nys_optim::Seed;

use super::tables::shuffled;
use crate::networks::{Network, Transformer};
use crate::race::loaded_task::LoadedTask;
use crate::race::models::Model;
use crate::race::models::text::{BagOfWords, NextToken, Reader, Recurrent, SkipGram};
use crate::race::trial::pretrain;

/// The most samples in an evaluation.
const EVALUATED: usize = 16_384;
/// The most distinct characters.
const ALPHABET: usize = 96;
/// The characters that a recurrent model or a transformer reads at once.
const PIECE: usize = 32;

/// Numbers for the most frequent tokens. All other tokens share the number 0.
pub struct Vocabulary<T>(HashMap<T, f32>);

impl<T: Hash + Ord> Vocabulary<T> {
    pub fn new(tokens: impl Iterator<Item = T>, size: usize) -> Self {
        let mut counts = HashMap::new();
        tokens.for_each(|token| *counts.entry(token).or_insert(0usize) += 1);
        let mut counts: Vec<(T, usize)> = counts.into_iter().collect();
        counts.sort_by(|a, b| b.1.cmp(&a.1).then_with(|| a.0.cmp(&b.0)));
        Self(counts.into_iter().zip(1..size).map(|((token, _), number)| (token, number as f32)).collect())
    }

    pub fn encode(&self, tokens: impl Iterator<Item = T>) -> Vec<f32> {
        tokens.map(|token| self.0.get(&token).copied().unwrap_or(0.0)).collect()
    }
}

pub fn read_text(path: &Path) -> Result<String> {
    let read = || -> Result<String> {
        let bytes = std::fs::read(path)?;
        if !bytes.starts_with(&[0x1f, 0x8b]) {
            return Ok(String::from_utf8(bytes)?);
        }
        let mut text = String::new();
        flate2::read::MultiGzDecoder::new(&bytes[..]).read_to_string(&mut text)?;
        Ok(text)
    };
    let text = read().with_context(|| format!("cannot read {} as UTF-8 text", path.display()))?;
    Ok(text.trim_start_matches('\u{feff}').replace("\r\n", "\n"))
}

/// WikiText-2 as numbered words. Its test part is trained on, and its validation part is tested on.
fn wikitext(folder: &Path, size: usize) -> Result<[Vec<f32>; 2]> {
    let parts = [read_text(&folder.join("test.txt.gz"))?, read_text(&folder.join("valid.txt.gz"))?];
    let words = Vocabulary::new(parts[0].split_whitespace(), size);
    Ok(parts.each_ref().map(|part| words.encode(part.split_whitespace())))
}

/// Each run of `context` tokens, with the token after it.
fn next_tokens(tokens: &[f32], context: usize) -> Samples {
    let mut rows = Samples::rows(context);
    tokens.windows(context + 1).for_each(|window| rows.push(&window[..context], [window[context] as i32]));
    rows
}

/// The lines of a file of TREC, each a class and then a question that `encode` turns into `width` numbers.
pub fn question_rows(
    path: &Path,
    width: usize,
    mut encode: impl FnMut(&str) -> Result<Vec<f32>>,
) -> Result<Samples> {
    let mut rows = Samples::rows(width);
    for (number, line) in (1..).zip(read_text(path)?.lines()).filter(|(_, line)| !line.trim().is_empty()) {
        let parts = line.trim().split_once(char::is_whitespace);
        let (class, question) = parts
            .and_then(|(class, question)| Some((class.parse::<u8>().ok()?, question)))
            .with_context(|| format!("{}, line {number}: it needs a class, then text", path.display()))?;
        rows.push(&encode(question)?, [class.into()]);
    }
    Ok(rows)
}

/// Classifying TREC's questions by their first words, which the model reads backwards.
pub fn questions(folder: &Path) -> Result<LoadedTask> {
    const WORDS: usize = 1500;
    const LENGTH: usize = 10;
    let text = read_text(&folder.join("train.txt"))?.to_lowercase();
    let words = Vocabulary::new(text.split_whitespace().map(String::from), WORDS);
    let encode = |question: &str| {
        let mut numbers = words.encode(question.split_whitespace().map(str::to_lowercase));
        numbers.resize(LENGTH, 0.0);
        numbers.reverse();
        Ok(numbers)
    };
    let read = |file| question_rows(&folder.join(file), LENGTH, encode);
    let task = Task::new(read("train.txt")?, read("test.txt")?);
    let classes = task.classes;
    LoadedTask::new(task, move |device| Ok(Model::Reader(Reader::new(WORDS, 32, 48, classes, device))))
}

/// A random fifth of the documents is for the test.
pub fn news(path: &Path) -> Result<LoadedTask> {
    const WORDS: usize = 20_000;
    const HEAVIEST: usize = 32;
    let data = LibsvmReader::new().read(path)?;
    let heaviest = |row| -> Result<Vec<usize>> {
        let mut entries = data.features().row(row)?;
        entries.sort_by(|a, b| b.1.total_cmp(&a.1));
        Ok(entries.into_iter().take(HEAVIEST).map(|(word, _)| word).collect())
    };
    let documents = (0..data.labels().len()).map(heaviest).collect::<Result<Vec<_>>>()?;
    let words = Vocabulary::new(documents.iter().flatten(), WORDS);
    let mut rows = Samples::rows(HEAVIEST);
    for (document, &label) in documents.iter().zip(data.labels()) {
        let mut numbers = words.encode(document.iter());
        numbers.resize(HEAVIEST, 0.0);
        rows.push(&numbers, [i32::from(label > 0.0)]);
    }
    LoadedTask::new(Task::holding_out(0.2, shuffled(&rows)), |device| {
        Ok(Model::BagOfWords(BagOfWords::new(WORDS, 16, device)))
    })
}

pub fn next_word(folder: &Path) -> Result<LoadedTask> {
    const WORDS: usize = 4000;
    const CONTEXT: usize = 3;
    let [train, test] = wikitext(folder, WORDS)?.map(|words| next_tokens(&words, CONTEXT));
    let build = |device: &_| Ok(Model::NextToken(NextToken::new(WORDS, CONTEXT, 32, &[64], device)));
    Ok(LoadedTask::new(Task::new(train, test), build)?.evaluated_on(EVALUATED))
}

pub fn skip_gram(folder: &Path) -> Result<LoadedTask> {
    const WORDS: usize = 8000;
    const CANDIDATES: usize = 5;
    let pairs = |words: Vec<f32>| {
        let mut rows = Samples::rows(1 + 2 * CANDIDATES);
        for (place, pair) in (0..).zip(words.windows(2)) {
            let random = |draw| words[Seed::new(place).child(draw as u64).value() as usize % words.len()];
            let signs = (0..CANDIDATES).map(|candidate| if candidate == 0 { 1.0 } else { -1.0 });
            let row: Vec<f32> =
                pair.iter().copied().chain((1..CANDIDATES).map(random)).chain(signs).collect();
            rows.push(&row, [0]);
        }
        rows
    };
    let [train, test] = wikitext(folder, WORDS)?.map(pairs);
    let build = |device: &_| Ok(Model::SkipGram(SkipGram::new(WORDS, 32, device)));
    Ok(LoadedTask::new(Task::new(train, test), build)?.evaluated_on(EVALUATED))
}

/// The text at `path` as numbered characters.
fn characters(path: &Path) -> Result<Vec<f32>> {
    let text = read_text(path)?;
    Ok(Vocabulary::new(text.chars(), ALPHABET).encode(text.chars()))
}

/// The text at `path` in pieces, each character with the one after it.
fn pieces(path: &Path, build: fn(&Device) -> Model) -> Result<LoadedTask> {
    let mut rows = Samples::rows(PIECE);
    for window in characters(path)?.windows(PIECE + 1).step_by(PIECE) {
        rows.push(&window[..PIECE], window[1..].iter().map(|&next| next as i32));
    }
    Ok(LoadedTask::new(Task::holding_out(0.1, rows), move |device| Ok(build(device)))?
        .evaluated_on(EVALUATED / PIECE))
}

pub fn lstm(path: &Path) -> Result<LoadedTask> {
    pieces(path, |device| Model::Recurrent(Recurrent::new(ALPHABET, 32, 96, device)))
}

/// A transformer of width 256 on WikiText-2's characters.
pub fn wide_transformer(wikitext: &Path) -> Result<LoadedTask> {
    pieces(&wikitext.join("test.txt.gz"), |device| {
        Model::Reference(Network::Transformer(Transformer::with_widths(PIECE, ALPHABET, [256, 512], device)))
    })
}

/// Two hidden layers that predict a character from the six before it.
pub fn next_character(path: &Path) -> Result<LoadedTask> {
    const CONTEXT: usize = 6;
    let task = Task::holding_out(0.1, next_tokens(&characters(path)?, CONTEXT));
    let build = |device: &_| Ok(Model::NextToken(NextToken::new(ALPHABET, CONTEXT, 16, &[192, 128], device)));
    Ok(LoadedTask::new(task, build)?.evaluated_on(EVALUATED))
}

/// Trains a model of WikiText-2's characters, and returns the task of adapting it to the text at `path`.
pub fn lora(wikitext: &Path, path: &Path, device: &Device) -> Result<LoadedTask> {
    const CONTEXT: usize = 8;
    let (before, after) = (read_text(&wikitext.join("test.txt.gz"))?, read_text(path)?);
    let alphabet = Vocabulary::new(before.chars().chain(after.chars()), ALPHABET);
    let task = |text: &str| Task::holding_out(0.1, next_tokens(&alphabet.encode(text.chars()), CONTEXT));
    let untrained =
        |device: &_| Ok(Model::NextToken(NextToken::new(ALPHABET, CONTEXT, 24, &[256, 256], device)));
    let Model::NextToken(trained) = pretrain(&LoadedTask::new(task(&before), untrained)?, device)? else {
        bail!("the model changed its kind")
    };
    let adapted = move |_: &_| {
        let NextToken { table, hidden, head } = trained.clone().freeze();
        let lora = Lora::new(8, 8.0);
        Ok(Model::NextToken(NextToken {
            table,
            hidden: hidden.apply_lora(lora.clone()),
            head: head.apply_lora(lora),
        }))
    };
    Ok(LoadedTask::new(task(&after), adapted)?.evaluated_on(EVALUATED))
}
