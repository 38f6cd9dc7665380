//! Reading a file of labelled lines.

use std::collections::BTreeSet;
use std::path::Path;

use anyhow::{Context, Result, bail, ensure};
use encoding_rs::{Encoding, UTF_8};

/// A file's lines, and the labels that they use.
pub struct LabelledLines {
    /// In alphabetical order.
    pub labels: Vec<String>,
    pub lines: Vec<Line>,
}

pub struct Line {
    /// The place of its label in the list.
    pub class: usize,
    pub text: String,
}

impl LabelledLines {
    /// Reads UTF-8, or UTF-16 with a byte-order mark. Empty lines are skipped.
    pub fn read(path: &Path) -> Result<Self> {
        let read = || Self::parse(&decode(&std::fs::read(path)?)?);
        read().with_context(|| format!("cannot read {}", path.display()))
    }

    fn parse(contents: &str) -> Result<Self> {
        let contents = contents.replace("\r\n", "\n").replace('\r', "\n");
        let lines = || (1..).zip(contents.lines()).filter(|(_, line)| !line.trim().is_empty());
        // With tabs, a label may have spaces in it.
        let has_tabs = lines().next().is_some_and(|(_, line)| line.trim().contains('\t'));
        let is_separator = |letter: char| if has_tabs { letter == '\t' } else { letter.is_whitespace() };
        let mut pairs = Vec::new();
        for (number, line) in lines() {
            let Some((label, text)) = line.trim().split_once(is_separator) else {
                bail!(
                    "line {number} needs a label, a {}, and a text",
                    if has_tabs { "tab" } else { "space" }
                );
            };
            pairs.push((label.trim(), text.trim()));
        }

        let labels: BTreeSet<&str> = pairs.iter().map(|&(label, _)| label).collect();
        let labels: Vec<String> = labels.into_iter().map(String::from).collect();
        ensure!(labels.len() >= 2, "it needs at least two labels, and has {}", labels.len());
        ensure!(
            2 * labels.len() <= pairs.len(),
            "its {} lines have {} different labels: start each with its label, then a tab or a space",
            pairs.len(),
            labels.len()
        );
        let line = |(label, text): (&str, &str)| Line {
            class: labels.partition_point(|other| other.as_str() < label),
            text: text.into(),
        };
        Ok(Self { lines: pairs.into_iter().map(line).collect(), labels })
    }
}

fn decode(bytes: &[u8]) -> Result<String> {
    let (encoding, mark) = Encoding::for_bom(bytes).unwrap_or((UTF_8, 0));
    let text = encoding.decode_without_bom_handling_and_without_replacement(&bytes[mark..]);
    // UTF-16 without its mark is often valid UTF-8, but full of zeros.
    Ok(text.filter(|text| !text.contains('\0')).context("it is not UTF-8 text: save it as that")?.into())
}
