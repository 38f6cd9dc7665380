//! A network's view of a picture. The numbers are those of torchvision's recipe for ImageNet.

use std::ops::Range;

use image::RgbImage;
use image::imageops::{FilterType, crop_imm, flip_horizontal_in_place, resize};
use nys_optim::Seed;
use serde::{Deserialize, Serialize};

/// ImageNet's mean of red, green and blue,
pub const COLOUR_MEANS: [f32; 3] = [0.485, 0.456, 0.406];
/// and their deviations.
pub const COLOUR_DEVIATIONS: [f32; 3] = [0.229, 0.224, 0.225];
/// A random crop's share of the picture's area,
const AREA: Range<f64> = 0.08..1.0;
/// and the most that one of its sides exceeds the other by.
const WIDEST: f64 = 4.0 / 3.0;
/// Crops that are drawn before the centre is taken instead.
const ATTEMPTS: usize = 10;
/// The central crop's share of the shorter side: 224 of 256.
const CENTRE: f64 = 0.875;

/// How a picture becomes a network's input. A published network has its own.
#[derive(Clone, Copy, Serialize, Deserialize)]
pub(crate) struct Preparation {
    /// The central crop's share of the shorter side.
    centre: f64,
    is_bicubic: bool,
    means: [f32; 3],
    deviations: [f32; 3],
}

impl Default for Preparation {
    fn default() -> Self {
        Self { centre: CENTRE, is_bicubic: false, means: COLOUR_MEANS, deviations: COLOUR_DEVIATIONS }
    }
}

impl Preparation {
    /// From the `pretrained_cfg` in a config of timm's.
    #[cfg(feature = "pretrained")]
    pub fn published(config: &serde_json::Value) -> anyhow::Result<Self> {
        let (centre, interpolation, means, deviations): (f64, String, _, [f32; 3]) = serde_json::from_value(
            ["crop_pct", "interpolation", "mean", "std"].map(|key| config[key].clone()).into(),
        )?;
        anyhow::ensure!(
            ["bilinear", "bicubic"].contains(&&interpolation[..]),
            "it asks for {interpolation} interpolation"
        );
        anyhow::ensure!(
            centre > 0.0 && centre <= 1.0 && !deviations.contains(&0.0),
            "its crop_pct or std is out of range"
        );
        Ok(Self { centre, is_bicubic: interpolation == "bicubic", means, deviations })
    }

    /// The centre of `picture`, as a square of `side`.
    pub fn central(&self, picture: &RgbImage, side: u32) -> RgbImage {
        let (width, height) = picture.dimensions();
        let kept = (f64::from(width.min(height)) * self.centre.min(1.0)).round().max(1.0) as u32;
        self.stretched(picture, [(width - kept) / 2, (height - kept) / 2], [kept, kept], side)
    }

    /// A random part of `picture`, as a square of `side`. Half of the seeds mirror it.
    pub fn random(&self, picture: &RgbImage, side: u32, seed: Seed) -> RgbImage {
        let (width, height) = picture.dimensions();
        let mut draws = 0;
        let mut uniform = |range: Range<f64>| {
            draws += 1;
            let share = (seed.child(draws).value() >> 32) as f64 / 2f64.powi(32);
            range.start + share * (range.end - range.start)
        };
        let mut sizes = (0..ATTEMPTS).map(|_| {
            let area = f64::from(width) * f64::from(height) * uniform(AREA);
            let ratio = WIDEST.powf(uniform(-1.0..1.0));
            [area * ratio, area / ratio].map(|square| square.sqrt().round() as u32)
        });
        let fits = |[across, down]: &[u32; 2]| (1..=width).contains(across) && (1..=height).contains(down);
        let mut view = match sizes.find(fits) {
            Some(size) => {
                let corner =
                    [width - size[0], height - size[1]].map(|room| uniform(0.0..f64::from(room + 1)) as u32);
                self.stretched(picture, corner, size, side)
            }
            None => self.central(picture, side),
        };
        if uniform(0.0..1.0) < 0.5 {
            flip_horizontal_in_place(&mut view);
        }
        view
    }

    fn stretched(
        &self,
        picture: &RgbImage,
        [left, top]: [u32; 2],
        [width, height]: [u32; 2],
        side: u32,
    ) -> RgbImage {
        resize(
            &*crop_imm(picture, left, top, width, height),
            side,
            side,
            if self.is_bicubic { FilterType::CatmullRom } else { FilterType::Triangle },
        )
    }

    /// Appends the standardised pixels of `view`, `[colours, height, width]`, to `values`.
    pub fn append_standardised(&self, view: &RgbImage, values: &mut Vec<f32>) {
        for (colour, (mean, deviation)) in self.means.into_iter().zip(self.deviations).enumerate() {
            values.extend(view.pixels().map(|pixel| (f32::from(pixel[colour]) / 255.0 - mean) / deviation));
        }
    }
}
