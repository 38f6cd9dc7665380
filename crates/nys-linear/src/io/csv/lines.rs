//! Text in which every line ends with one line feed, so that counting those counts lines.

use std::io::{Read, Result};

use crate::text::Text;

pub(super) struct Lines<'a> {
    pub text: Text<'a>,
    /// The last byte of the text so far.
    last: u8,
}

impl<'a> Lines<'a> {
    pub fn new(text: Text<'a>) -> Self {
        Self { text, last: b'\n' }
    }

    /// Turns each carriage return into a line feed, and drops a line feed after one. Returns the new length.
    fn unify(&mut self, bytes: &mut [u8]) -> usize {
        let mut from = usize::from(self.last == b'\r' && bytes[0] == b'\n');
        let mut length = 0;
        self.last = bytes[bytes.len() - 1];
        while let Some(found) = memchr::memchr(b'\r', &bytes[from..]) {
            bytes.copy_within(from..from + found, length);
            bytes[length + found] = b'\n';
            length += found + 1;
            from += found + 1;
            from += usize::from(bytes.get(from) == Some(&b'\n'));
        }
        bytes.copy_within(from.., length);
        length + bytes.len() - from
    }
}

impl Read for Lines<'_> {
    fn read(&mut self, buffer: &mut [u8]) -> Result<usize> {
        while !buffer.is_empty() {
            let length = self.text.read(buffer)?;
            if length == 0 {
                let is_open = !matches!(self.last, b'\n' | b'\r');
                self.last = b'\n';
                buffer[0] = b'\n';
                return Ok(usize::from(is_open));
            }
            let length = self.unify(&mut buffer[..length]);
            if length > 0 {
                return Ok(length);
            }
        }
        Ok(0)
    }
}
