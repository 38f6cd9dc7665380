//! A file's lines, within limits that keep a small file from taking all memory or time.

use std::cell::Cell;
use std::fs::File;
use std::io::{BufRead, BufReader, Read};
use std::path::Path;

use nys_core::internal::simd::vectorised;

use super::decode::decode;
use crate::api::error::{Error, Result};

/// The longest line, in bytes: room for ten million entries.
const LONGEST_LINE: usize = 256 << 20;
/// Real data shrinks up to about 30 times when compressed. A file may expand this many times,
const LARGEST_EXPANSION: u64 = 200;
/// and beyond that by these bytes of text, and of numbers in memory.
const FREE_TEXT: u64 = 2 << 30;
const FREE_MEMORY: u64 = 1 << 30;
/// Blank bytes are examined in blocks of this many, so that a count fits in a byte.
const BLOCK: usize = 128;

/// Takes a file's lines.
pub(super) trait LineSink {
    /// Takes a line that is not blank, or says what is wrong with it.
    fn push_line(&mut self, line: &str) -> std::result::Result<(), String>;

    /// Bytes of memory that it holds.
    fn bytes_held(&self) -> usize;
}

/// Gives `sink` every line, and returns how many there are. A complaint gets its line's number.
pub(super) fn read_lines(path: &Path, sink: &mut impl LineSink) -> Result<usize> {
    let file = File::open(path).map_err(Error::io(path))?;
    let mut splitter = Splitter::default();
    match splitter.read(file, sink) {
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
    fn read(&mut self, file: File, sink: &mut impl LineSink) -> std::result::Result<(), String> {
        let unreadable = |error| format!("the file is truncated, damaged or unreadable ({error})");
        let (file_bytes, mut text_bytes) = (Cell::new(0), 0);
        let text = decode(Counted { file, bytes: &file_bytes }).map_err(unreadable)?;
        let text = text.map_err(|format| format!("this is {format}, and not LIBSVM text"))?;
        let mut text = BufReader::with_capacity(1 << 16, text);
        loop {
            let buffer = text.fill_buf().map_err(unreadable)?;
            if buffer.is_empty() {
                return give(&self.unfinished, sink);
            }
            self.split(buffer, sink)?;
            let length = buffer.len();
            text.consume(length);
            text_bytes += length as u64;
            let earned = LARGEST_EXPANSION * file_bytes.get();
            if text_bytes > earned + FREE_TEXT || sink.bytes_held() as u64 > earned + FREE_MEMORY {
                return Err(format!(
                    "the file expands to over {LARGEST_EXPANSION} times its size: if it is sound, decompress it first"
                ));
            }
        }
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
                Some(_) if self.unfinished.is_empty() => give(line, sink)?,
                Some(_) => {
                    self.unfinished.extend(line);
                    give(&self.unfinished, sink)?;
                    self.unfinished.clear();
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
fn give(line: &[u8], sink: &mut impl LineSink) -> std::result::Result<(), String> {
    if line.first().is_none_or(|&byte| byte == b'#') {
        return Ok(());
    }
    let data = &line[..memchr::memchr(b'#', line).unwrap_or(line.len())];
    match std::str::from_utf8(data) {
        Ok(data) => sink.push_line(data),
        Err(_) => Err("the line holds bytes that are not text".into()),
    }
}

/// A file that counts the bytes read from it.
struct Counted<'a> {
    file: File,
    bytes: &'a Cell<u64>,
}

impl Read for Counted<'_> {
    fn read(&mut self, buffer: &mut [u8]) -> std::io::Result<usize> {
        let length = self.file.read(buffer)?;
        self.bytes.set(self.bytes.get() + length as u64);
        Ok(length)
    }
}
