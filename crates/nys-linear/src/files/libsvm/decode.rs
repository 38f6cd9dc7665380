//! From a file's bytes to UTF-8: compression and encoding are told from the bytes, not the name.

use std::io::{BufReader, Cursor, Read};

use encoding_rs_io::DecodeReaderBytesBuilder;

/// How other formats start, that users may take for data.
const OTHER_FORMATS: [(&[u8], &str); 7] = [
    (b"PK\x03\x04", "a zip archive or a spreadsheet"),
    (b"\x28\xb5\x2f\xfd", "compressed with zstd"),
    (b"7z\xbc\xaf", "a 7z archive"),
    (b"PAR1", "a Parquet table"),
    (b"ARRO", "an Arrow table"),
    (b"\x93NUM", "a NumPy array"),
    (b"\x89HDF", "an HDF5 file"),
];

/// The text in `bytes`, or else the name of the format that they are in.
pub(super) fn decode<'a>(bytes: impl Read + 'a) -> std::io::Result<Result<impl Read + 'a, &'static str>> {
    let (magic, bytes) = peek(bytes)?;
    let bytes = BufReader::new(bytes);
    let plain: Box<dyn Read> = match magic[..] {
        [0x1f, 0x8b, ..] => Box::new(flate2::bufread::MultiGzDecoder::new(bytes)),
        [b'B', b'Z', b'h', ..] => Box::new(bzip2::bufread::MultiBzDecoder::new(bytes)),
        [0xfd, b'7', b'z', b'X', ..] => Box::new(lzma_rust2::XzReader::new(bytes, true)),
        _ => Box::new(bytes),
    };
    let (start, plain) = peek(plain)?;
    if let Some((_, format)) = OTHER_FORMATS.iter().find(|(magic, _)| *magic == start) {
        return Ok(Err(format));
    }
    // LIBSVM starts with ASCII, so a zero byte gives away UTF-16 that has no byte-order mark.
    let mark: &[u8] = match start[..] {
        [1..0x80, 0, ..] => &[0xff, 0xfe],
        [0, 1..0x80, ..] => &[0xfe, 0xff],
        _ => &[],
    };
    Ok(Ok(DecodeReaderBytesBuilder::new().utf8_passthru(true).strip_bom(true).build(mark.chain(plain))))
}

/// The first four bytes, and a reader that still starts with them.
fn peek(mut reader: impl Read) -> std::io::Result<(Vec<u8>, impl Read)> {
    let mut start = Vec::new();
    reader.by_ref().take(4).read_to_end(&mut start)?;
    Ok((start.clone(), Cursor::new(start).chain(reader)))
}
