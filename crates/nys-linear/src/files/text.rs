//! From a file's bytes to text, within limits that keep a small file from taking all memory or time.
//!
//! Compression and encoding are told from the bytes, not the name.

use std::borrow::Cow;
use std::io::{BufReader, Cursor, Read};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use encoding_rs_io::DecodeReaderBytesBuilder;
use unicode_normalization::UnicodeNormalization;

/// How other formats start, that users may take for data.
const OTHER_FORMATS: [(&[u8], &str); 8] = [
    (b"PK\x03\x04", "a zip archive or a spreadsheet"),
    (b"\xd0\xcf\x11\xe0", "a spreadsheet"),
    (b"\x28\xb5\x2f\xfd", "compressed with zstd"),
    (b"7z\xbc\xaf", "a 7z archive"),
    (b"PAR1\x15", "a Parquet table"),
    (b"ARROW1\0\0", "an Arrow table"),
    (b"\x93NUM", "a NumPy array"),
    (b"\x89HDF", "an HDF5 file"),
];

/// Real data shrinks up to about 30 times when compressed. A file may expand this many times,
const LARGEST_EXPANSION: u64 = 200;
/// and beyond that by these bytes of text, and of numbers in memory.
const FREE_TEXT: u64 = 2 << 30;
const FREE_MEMORY: u64 = 1 << 30;

/// A file's text. UTF-16 has become UTF-8, and other bytes pass as they are.
pub(super) struct Text<'a> {
    decoded: Box<dyn Read + Send + 'a>,
    file_bytes: Arc<AtomicU64>,
    text_bytes: u64,
}

impl<'a> Text<'a> {
    /// Fails if `bytes` are in a known format that is not the `expected` one.
    pub fn open(bytes: impl Read + Send + 'a, expected: &str) -> Result<Self, String> {
        let file_bytes = Arc::new(AtomicU64::new(0));
        let decoded = decode(Counted { bytes, count: file_bytes.clone() }).map_err(unreadable)?;
        let decoded = decoded.map_err(|format| format!("this is {format}, and not {expected}"))?;
        Ok(Self { decoded: Box::new(decoded), file_bytes, text_bytes: 0 })
    }

    /// Fails if the text so far, or the memory `held` for it, is far beyond the file's size.
    pub fn check_expansion(&self, held: usize) -> Result<(), String> {
        let earned = LARGEST_EXPANSION * self.file_bytes.load(Ordering::Relaxed);
        if self.text_bytes > earned + FREE_TEXT || held as u64 > earned + FREE_MEMORY {
            return Err(format!(
                "the file expands to over {LARGEST_EXPANSION} times its size: if it is sound, decompress it first"
            ));
        }
        Ok(())
    }
}

impl Read for Text<'_> {
    fn read(&mut self, buffer: &mut [u8]) -> std::io::Result<usize> {
        let length = self.decoded.read(buffer)?;
        self.text_bytes += length as u64;
        Ok(length)
    }
}

/// Bytes that count themselves.
struct Counted<R> {
    bytes: R,
    count: Arc<AtomicU64>,
}

impl<R: Read> Read for Counted<R> {
    fn read(&mut self, buffer: &mut [u8]) -> std::io::Result<usize> {
        let length = self.bytes.read(buffer)?;
        self.count.fetch_add(length as u64, Ordering::Relaxed);
        Ok(length)
    }
}

pub(super) fn unreadable(error: std::io::Error) -> String {
    format!("the file is truncated, damaged or unreadable ({error})")
}

/// The start of `text`, fit to print.
pub(crate) fn quoted(text: &str) -> String {
    format!("{:?}", text.chars().take(40).collect::<String>())
}

/// One spelling for texts that look the same: accents are composed, and a space that does not break is a plain one.
pub(crate) fn normalised(text: &str) -> Cow<'_, str> {
    if text.is_ascii() {
        return text.into();
    }
    let is_odd_space = |character: char| character.is_whitespace() && !character.is_ascii();
    text.nfc().map(|character| if is_odd_space(character) { ' ' } else { character }).collect()
}

/// Whether `text` is a whole number that would come back from an f64 with other digits.
pub(super) fn loses_digits(text: &str) -> bool {
    let (whole, fraction) = text.split_once('.').unwrap_or((text, ""));
    let digits = whole.trim_start_matches(['+', '-', '0']);
    digits.len() > f64::DIGITS as usize
        && digits.bytes().all(|byte| byte.is_ascii_digit())
        && fraction.bytes().all(|byte| byte == b'0')
        && digits.parse::<f64>().is_ok_and(|value| value.to_string() != digits)
}

/// The text in `bytes`, or else the name of the format that they are in.
fn decode<'a>(bytes: impl Read + Send + 'a) -> std::io::Result<Result<impl Read + Send + 'a, &'static str>> {
    let (magic, bytes) = peek(bytes)?;
    let bytes = BufReader::new(bytes);
    let plain: Box<dyn Read + Send> = match magic[..] {
        [0x1f, 0x8b, ..] => Box::new(flate2::bufread::MultiGzDecoder::new(bytes)),
        [b'B', b'Z', b'h', b'1'..=b'9', ..] => Box::new(bzip2::bufread::MultiBzDecoder::new(bytes)),
        [0xfd, b'7', b'z', b'X', ..] => Box::new(lzma_rust2::XzReader::new(bytes, true)),
        _ => Box::new(bytes),
    };
    let (start, plain) = peek(plain)?;
    if let Some((_, format)) = OTHER_FORMATS.iter().find(|(magic, _)| start.starts_with(magic)) {
        return Ok(Err(format));
    }
    // Data mostly starts with ASCII, so a zero byte gives away UTF-16 that has no byte-order mark.
    let mark: &[u8] = match start[..] {
        [1..0x80, 0, ..] => &[0xff, 0xfe],
        [0, 1..0x80, ..] => &[0xfe, 0xff],
        _ => &[],
    };
    Ok(Ok(DecodeReaderBytesBuilder::new().utf8_passthru(true).strip_bom(true).build(mark.chain(plain))))
}

/// The first eight bytes, and a reader that still starts with them.
fn peek<R: Read + Send>(mut reader: R) -> std::io::Result<(Vec<u8>, impl Read + Send)> {
    let mut start = Vec::new();
    reader.by_ref().take(8).read_to_end(&mut start)?;
    Ok((start.clone(), Cursor::new(start).chain(reader)))
}
