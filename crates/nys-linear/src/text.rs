//! From a file's bytes to text, within limits that keep a small file from taking all memory or time.
//!
//! Compression and encoding are told from the bytes, not the name.

use std::borrow::Cow;
use std::io::{BufRead, BufReader, Cursor, Read};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use chardetng::{EncodingDetector, Iso2022JpDetection, Utf8Detection};
use encoding_rs::{Encoding, UTF_8, UTF_16BE, UTF_16LE};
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

/// The bytes that are read at a time, and that the encoding is guessed from.
const BUFFER_BYTES: usize = 1 << 16;
/// With this domain, the detector prefers Windows-1252 where the bytes leave a doubt. Excel writes that in most locales.
const WESTERN_DOMAIN: &[u8] = b"fr";

type Source<'a> = Box<dyn Read + Send + 'a>;

/// A file's text, as UTF-8. Bytes that should be that already pass as they are, valid or not.
pub(crate) struct Text<'a> {
    decoded: BufReader<Source<'a>>,
    /// It is `None` while all bytes have been ASCII, which reads the same in any encoding.
    pub encoding: Option<&'static Encoding>,
    file_bytes: Arc<AtomicU64>,
    text_bytes: u64,
}

impl<'a> Text<'a> {
    /// Text in the encoding that its byte-order mark names, or else in the `given` one, or else in that which
    /// `chardetng` guesses. Fails if `bytes` are in a known format that is not the `expected` one.
    pub fn open(
        bytes: impl Read + Send + 'a,
        expected: &str,
        given: Option<&'static Encoding>,
    ) -> Result<Self, String> {
        let file_bytes = Arc::new(AtomicU64::new(0));
        let (start, plain) =
            decompress(Counted { bytes, count: file_bytes.clone() }).and_then(peek).map_err(unreadable)?;
        if let Some((_, format)) = OTHER_FORMATS.iter().find(|(magic, _)| start.starts_with(magic)) {
            return Err(format!("this is {format}, and not {expected}"));
        }
        let encoding = match start[..] {
            // Data mostly starts with ASCII, so a zero byte gives away UTF-16 that has no byte-order mark.
            [1..0x80, 0, ..] => Some(UTF_16LE),
            [0, 1..0x80, ..] => Some(UTF_16BE),
            _ => Encoding::for_bom(&start).map(|(marked, _)| marked).or(given),
        };
        Ok(Self { decoded: decode(plain, encoding.unwrap_or(UTF_8)), encoding, file_bytes, text_bytes: 0 })
    }

    /// Guesses the encoding from the next bytes, and decodes the rest of the file by it.
    fn guess_encoding(&mut self) -> std::io::Result<()> {
        let mut rest = std::mem::replace(&mut self.decoded, BufReader::new(Box::new(std::io::empty())));
        let (mut sample, mut detector) = (Vec::new(), EncodingDetector::new(Iso2022JpDetection::Deny));
        let length = rest.by_ref().take(2 * BUFFER_BYTES as u64).read_to_end(&mut sample)?;
        detector.feed(&sample, length < 2 * BUFFER_BYTES);
        let encoding = *self.encoding.insert(detector.guess(Some(WESTERN_DOMAIN), Utf8Detection::Allow));
        self.decoded = decode(Cursor::new(sample).chain(rest), encoding);
        Ok(())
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
        if self.encoding.is_none() && !self.decoded.fill_buf()?.is_ascii() {
            self.guess_encoding()?;
        }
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

pub(crate) fn unreadable(error: std::io::Error) -> String {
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
pub(crate) fn loses_digits(text: &str) -> bool {
    let (whole, fraction) = text.split_once('.').unwrap_or((text, ""));
    let digits = whole.trim_start_matches(['+', '-', '0']);
    digits.len() > f64::DIGITS as usize
        && digits.bytes().all(|byte| byte.is_ascii_digit())
        && fraction.bytes().all(|byte| byte == b'0')
        && digits.parse::<f64>().is_ok_and(|value| value.to_string() != digits)
}

fn decompress<'a>(bytes: impl Read + Send + 'a) -> std::io::Result<Source<'a>> {
    let (magic, bytes) = peek(bytes)?;
    let bytes = BufReader::new(bytes);
    Ok(match magic[..] {
        [0x1f, 0x8b, ..] => Box::new(flate2::bufread::MultiGzDecoder::new(bytes)),
        [b'B', b'Z', b'h', b'1'..=b'9', ..] => Box::new(bzip2::bufread::MultiBzDecoder::new(bytes)),
        [0xfd, b'7', b'z', b'X', ..] => Box::new(lzma_rust2::XzReader::new(bytes, true)),
        _ => Box::new(bytes),
    })
}

fn decode<'a>(bytes: impl Read + Send + 'a, encoding: &'static Encoding) -> BufReader<Source<'a>> {
    let mut builder = DecodeReaderBytesBuilder::new();
    builder
        .encoding(Some(encoding).filter(|&encoding| encoding != UTF_8))
        .utf8_passthru(true)
        .strip_bom(true);
    BufReader::with_capacity(BUFFER_BYTES, Box::new(builder.build(bytes)))
}

/// The first eight bytes, and a reader that still starts with them.
fn peek<R: Read + Send>(mut reader: R) -> std::io::Result<(Vec<u8>, impl Read + Send)> {
    let mut start = Vec::new();
    reader.by_ref().take(8).read_to_end(&mut start)?;
    Ok((start.clone(), Cursor::new(start).chain(reader)))
}
