//! One image file as upright RGB.

use std::path::Path;

use anyhow::{Result, anyhow, ensure};
use image::metadata::Orientation;
use image::{DynamicImage, ImageDecoder, ImageReader, RgbImage};

/// A file may have at most this many bytes, and its picture this many pixels. Each worker holds one at a time.
const MOST_BYTES: u64 = 256 << 20;
const MOST_PIXELS: u64 = 64 << 20;

/// The picture in a JPEG, PNG, BMP, GIF or WebP file, whatever its name, turned as its EXIF data says.
pub fn decode(path: &Path) -> Result<RgbImage> {
    // One odd file among a million must not end a run.
    std::panic::catch_unwind(|| decode_or_panic(path)).unwrap_or_else(|_| Err(anyhow!("its decoder failed")))
}

fn decode_or_panic(path: &Path) -> Result<RgbImage> {
    let bytes = path.metadata()?.len();
    ensure!(bytes <= MOST_BYTES, "its {bytes} bytes are over the limit of {MOST_BYTES}");
    let mut decoder = ImageReader::open(path)?.with_guessed_format()?.into_decoder()?;
    let (width, height) = decoder.dimensions();
    let pixels = u64::from(width) * u64::from(height);
    ensure!(pixels > 0, "it has no pixel");
    ensure!(pixels <= MOST_PIXELS, "its {width} x {height} pixels are over the limit of {MOST_PIXELS}");
    let orientation = decoder.orientation().unwrap_or(Orientation::NoTransforms);
    let mut picture = DynamicImage::from_decoder(decoder)?;
    picture.apply_orientation(orientation);
    Ok(picture.into_rgb8())
}
