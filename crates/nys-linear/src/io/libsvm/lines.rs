//! A file's lines.

use std::io::{BufRead, BufReader, Read};
use std::path::Path;

use nys_core::internal::simd::vectorised;

use crate::error::{Error, Result};
use crate::text::{Text, unreadable};

/// The longest line, in bytes: room for ten million entries.
const LONGEST_LINE: usize = 256 << 20;
/// Blank bytes are examined in blocks of this many, so that a count fits in a byte.
const BLOCK: usize = 128;

/// Takes a file's lines.
pub(super) trait LineSink {
    /// Takes a line that is not blank and its number, or says what is wrong with it.
    fn push_line(&mut self, line: &str, number: usize) -> std::result::Result<(), String>;

    /// Takes the number of a line that holds only a comment.
    fn push_comment(&mut self, number: usize);

    /// Bytes of memory that it holds.
    fn bytes_held(&self) -> usize;
}

/// Gives `sink` every line, and returns how many there are. A complaint gets its line's number.
pub(super) fn read_lines(
    bytes: &mut (dyn Read + Send),
    path: &Path,
    sink: &mut impl LineSink,
) -> Result<usize> {
    let mut splitter = Splitter::default();
    match splitter.read(bytes, sink) {
        Ok(()) => Ok(splitter.ended_lines),
        Err(cause) => Err(Error::Parse { path: path.into(), line: splitter.ended_lines + 1, cause }),
    }
}

#[derive(Default)]
struct Splitter {
    ended_lines: usize,
    /// Whether the last byte was a carriage return, so that a line feed now ends no other line.
    after_return: bool,
    /// The start of a line that the last buffer cut off.
    unfinished: Vec<u8>,
}

impl Splitter {
    fn read(&mut self, bytes: impl Read + Send, sink: &mut impl LineSink) -> std::result::Result<(), String> {
        let mut text =
            BufReader::with_capacity(1 << 16, Text::open(bytes, "LIBSVM text", Some(encoding_rs::UTF_8))?);
        loop {
            let buffer = text.fill_buf().map_err(unreadable)?;
            if buffer.is_empty() {
                return self.give_unfinished(sink);
            }
            self.split(buffer, sink)?;
            let length = buffer.len();
            text.consume(length);
            text.get_ref().check_expansion(sink.bytes_held())?;
        }
    }

    fn give_unfinished(&mut self, sink: &mut impl LineSink) -> std::result::Result<(), String> {
        give(&self.unfinished, self.ended_lines, sink)?;
        self.unfinished.clear();
        Ok(())
    }

    fn split(&mut self, mut bytes: &[u8], sink: &mut impl LineSink) -> std::result::Result<(), String> {
        loop {
            if self.unfinished.is_empty() {
                bytes = self.skip_blanks(bytes);
            }
            let end = memchr::memchr2(b'\n', b'\r', bytes);
            let (line, rest) = bytes.split_at(end.unwrap_or(bytes.len()));
            self.after_return &= line.is_empty();
            if self.unfinished.len() + line.len() > LONGEST_LINE {
                return Err(format!("the line is over {} MiB long", LONGEST_LINE >> 20));
            }
            match end {
                None => {
                    self.unfinished.extend(line);
                    return Ok(());
                }
                Some(_) if self.unfinished.is_empty() => give(line, self.ended_lines, sink)?,
                Some(_) => {
                    self.unfinished.extend(line);
                    self.give_unfinished(sink)?;
                }
            }
            bytes = rest;
        }
    }

    /// `bytes` from the first that is not blank. A line feed, a carriage return or both together end a line.
    fn skip_blanks<'a>(&mut self, mut bytes: &'a [u8]) -> &'a [u8] {
        let mut skipped = 0;
        while let Some((&byte, rest)) = bytes.split_first().filter(|(byte, _)| is_blank(**byte)) {
            self.ended_lines += usize::from(ends_line(self.after_return, byte));
            self.after_return = byte == b'\r';
            skipped += 1;
            bytes = if skipped == BLOCK { self.skip_blank_blocks(bytes) } else { rest };
        }
        bytes
    }

    /// Skips the first byte, which has been counted, and the whole blocks of blanks after it.
    fn skip_blank_blocks<'a>(&mut self, mut bytes: &'a [u8]) -> &'a [u8] {
        vectorised(
            #[inline(always)]
            || {
                while let Some(block) = bytes.first_chunk::<{ BLOCK + 1 }>() {
                    if !block.iter().fold(true, |all, &byte| all & is_blank(byte)) {
                        break;
                    }
                    let pairs = block.iter().zip(&block[1..]);
                    let ends: u8 =
                        pairs.map(|(&before, &byte)| u8::from(ends_line(before == b'\r', byte))).sum();
                    self.ended_lines += usize::from(ends);
                    bytes = &bytes[BLOCK..];
                }
            },
        );
        self.after_return = bytes[0] == b'\r';
        &bytes[1..]
    }
}

#[inline(always)]
fn is_blank(byte: u8) -> bool {
    (byte == b' ') | (byte.wrapping_sub(b'\t') <= b'\r' - b'\t')
}

#[inline(always)]
fn ends_line(after_return: bool, byte: u8) -> bool {
    (byte == b'\r') | ((byte == b'\n') & !after_return)
}

/// Gives `sink` the part of `line` before any comment, which may be in any code page.
fn give(line: &[u8], lines_before: usize, sink: &mut impl LineSink) -> std::result::Result<(), String> {
    match line.first() {
        None => return Ok(()),
        Some(b'#') => {
            sink.push_comment(lines_before + 1);
            return Ok(());
        }
        Some(_) => {}
    }
    let data = &line[..memchr::memchr(b'#', line).unwrap_or(line.len())];
    match std::str::from_utf8(data) {
        Ok(data) => sink.push_line(data, lines_before + 1),
        Err(_) => Err("the line holds bytes that are not text".into()),
    }
}
