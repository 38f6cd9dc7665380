//! One image file as upright RGB.

use std::io::Cursor;
use std::path::Path;

use anyhow::{Result, anyhow, ensure};
use image::metadata::Orientation;
use image::{DynamicImage, ImageDecoder, ImageReader, Rgb, RgbImage};

/// A file may have at most this many bytes, and its picture this many pixels. Each worker holds one at a time.
const MOST_BYTES: u64 = 256 << 20;
const MOST_PIXELS: u64 = 64 << 20;
/// In a JPEG file, these start the file, start a scan of pixels, and end the file.
const JPEG_START: [u8; 2] = [0xff, 0xd8];
const JPEG_SCAN: [u8; 2] = [0xff, 0xda];
const JPEG_END: [u8; 2] = [0xff, 0xd9];
/// What is drawn on a transparent ground would not show on white, if its darkest colour is above this on average.
const NEARLY_WHITE: u64 = 230;

/// The picture in a JPEG, PNG, BMP, GIF or WebP file, whatever its name, turned as its EXIF data says. A transparent
/// ground becomes white, or black under a drawing in white.
pub fn decode(path: &Path) -> Result<RgbImage> {
    // One odd file among a million must not end a run.
    std::panic::catch_unwind(|| decode_or_panic(path)).unwrap_or_else(|_| Err(anyhow!("its decoder failed")))
}

fn decode_or_panic(path: &Path) -> Result<RgbImage> {
    let bytes = path.metadata()?.len();
    ensure!(bytes <= MOST_BYTES, "its {bytes} bytes are over the limit of {MOST_BYTES}");
    let bytes = std::fs::read(path)?;
    let last = |marker: [u8; 2]| bytes.windows(2).rposition(|pair| pair == marker);
    if !bytes.starts_with(&JPEG_START) || bytes.ends_with(&JPEG_END) || last(JPEG_END) > last(JPEG_SCAN) {
        return decode_bytes(&bytes);
    }
    // The decoder makes up what a JPEG file lacks. If that is only its end, more bytes change no pixel.
    let body = bytes.strip_suffix(&JPEG_END[..1]).unwrap_or(&bytes);
    let ended = |filling: &[u8]| decode_bytes(&[body, filling, &JPEG_END].concat());
    let picture = ended(&[])?;
    ensure!(ended(&[0x5a; 256]).is_ok_and(|filled| filled == picture), "it is cut short");
    Ok(picture)
}

fn decode_bytes(bytes: &[u8]) -> Result<RgbImage> {
    let mut decoder = ImageReader::new(Cursor::new(bytes)).with_guessed_format()?.into_decoder()?;
    let (width, height) = decoder.dimensions();
    let pixels = u64::from(width) * u64::from(height);
    ensure!(pixels > 0, "it has no pixel");
    ensure!(pixels <= MOST_PIXELS, "its {width} x {height} pixels are over the limit of {MOST_PIXELS}");
    let orientation = decoder.orientation().unwrap_or(Orientation::NoTransforms);
    let mut picture = DynamicImage::from_decoder(decoder)?;
    picture.apply_orientation(orientation);
    Ok(if picture.has_alpha() { on_a_ground(picture) } else { picture.into_rgb8() })
}

fn on_a_ground(picture: DynamicImage) -> RgbImage {
    let picture = picture.into_rgba8();
    let sum = |of: fn([u8; 4]) -> u8| {
        picture.pixels().map(|pixel| u64::from(of(pixel.0)) * u64::from(pixel[3])).sum::<u64>()
    };
    let is_white = sum(|[red, green, blue, _]| red.min(green).min(blue)) > NEARLY_WHITE * sum(|_| 1);
    let ground = if is_white { 0 } else { 255 };
    RgbImage::from_fn(picture.width(), picture.height(), |x, y| {
        let [colours @ .., alpha] = picture.get_pixel(x, y).0.map(u32::from);
        Rgb(colours.map(|colour| ((colour * alpha + ground * (255 - alpha) + 127) / 255) as u8))
    })
}
