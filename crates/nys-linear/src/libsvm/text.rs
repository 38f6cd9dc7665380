//! From a file's bytes to its lines: compression and encoding are told from the bytes, not the name.

use std::fs::File;
use std::io::{BufRead, BufReader, Cursor, Read};
use std::path::Path;

use encoding_rs_io::DecodeReaderBytesBuilder;

use crate::error::{Error, Result};

/// The longest line, in bytes. It keeps a file that is not text from filling the memory.
const LONGEST_LINE: u64 = 1 << 30;

/// Calls `each` with every line. Its complaint, or a failure to read, gets the line's number.
pub(super) fn for_each_line(
    path: &Path,
    mut each: impl FnMut(&str) -> std::result::Result<(), String>,
) -> Result<usize> {
    let file = File::open(path).map_err(Error::io(path))?;
    let (mut number, mut buffer) = (0, Vec::new());
    let fail = |line, cause| Error::Parse { path: path.into(), line, cause };
    let unreadable =
        |line, error| fail(line, format!("the file is truncated, damaged or unreadable ({error})"));
    let mut text = BufReader::with_capacity(1 << 16, decode(file).map_err(|error| unreadable(1, error))?);
    loop {
        buffer.clear();
        match text.by_ref().take(LONGEST_LINE).read_until(b'\n', &mut buffer) {
            Ok(0) => return Ok(number),
            Ok(length) if length as u64 == LONGEST_LINE => {
                return Err(fail(number + 1, "the line is over 1 GiB long".into()));
            }
            Ok(_) => {}
            Err(error) => return Err(unreadable(number + 1, error)),
        }
        // Comments may be in any code page. A lone CR ends a line too.
        for line in String::from_utf8_lossy(&buffer).trim_end_matches(['\r', '\n']).split('\r') {
            number += 1;
            each(line).map_err(|cause| fail(number, cause))?;
        }
    }
}

fn decode(file: File) -> std::io::Result<impl Read> {
    let (magic, bytes) = peek(file)?;
    let bytes = BufReader::new(bytes);
    let plain: Box<dyn Read> = match magic[..] {
        [0x1f, 0x8b, ..] => Box::new(flate2::bufread::MultiGzDecoder::new(bytes)),
        [b'B', b'Z', b'h', ..] => Box::new(bzip2::bufread::MultiBzDecoder::new(bytes)),
        [0xfd, b'7', b'z', b'X', ..] => Box::new(lzma_rust2::XzReader::new(bytes, true)),
        _ => Box::new(bytes),
    };
    // LIBSVM starts with ASCII, so a zero byte gives away UTF-16 that has no byte-order mark.
    let (start, plain) = peek(plain)?;
    let mark: &[u8] = match start[..] {
        [1..0x80, 0, ..] => &[0xff, 0xfe],
        [0, 1..0x80, ..] => &[0xfe, 0xff],
        _ => &[],
    };
    Ok(DecodeReaderBytesBuilder::new().utf8_passthru(true).strip_bom(true).build(mark.chain(plain)))
}

/// The first four bytes, and a reader that still starts with them.
fn peek(mut reader: impl Read) -> std::io::Result<(Vec<u8>, impl Read)> {
    let mut start = Vec::new();
    reader.by_ref().take(4).read_to_end(&mut start)?;
    Ok((start.clone(), Cursor::new(start).chain(reader)))
}
