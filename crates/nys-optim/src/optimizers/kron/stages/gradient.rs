//! What passes from one stage to the next.

use nys_kernels::{Lane, Source};

use crate::optimizers::kron::shape::Sides;

/// Spectral clipping makes no entry more than this many times as long.
const LONGEST_GROWTH: f64 = 4.0;

/// `G`: a gradient's entries times a number. The product is taken where it is read, which saves a pass.
pub struct ScaledGradient<T> {
    pub entries: T,
    /// `[1, 1]`. Without it, that is 1.
    pub scale: Option<T>,
}

impl<T> ScaledGradient<T> {
    pub fn unscaled(entries: T) -> Self {
        Self { entries, scale: None }
    }

    pub fn scale(&self) -> Source<'_, T> {
        number_or_one(&self.scale)
    }
}

/// `G`, and its coordinates in the basis `V`.
pub struct ProjectedGradient<T> {
    pub gradient: ScaledGradient<T>,
    /// `G V` before the gradient's scale, `[k, S]`.
    pub unscaled_coordinates: T,
}

pub fn number_or_one<T>(number: &Option<T>) -> Source<'_, T> {
    number.as_ref().map_or(Source::Number(1.0), Source::Of)
}

/// `X`: Adam's update in the rotated basis.
pub struct Rotated<T> {
    pub entries: T,
    /// `[1, 1]`.
    pub squared_norm: T,
}

/// `P`: the momentum's mean times the product of these two vectors, which is `1 / size(G)`.
pub struct Plain<T> {
    pub short_scales: T,
    pub long_scales: T,
}

/// `s` and `c`, each `[1, 1]`.
pub struct Boldness<T> {
    pub plain_share: T,
    pub largest_entry: T,
}

/// `E`, as `rescale (X + correction)`. It is worked out where it is read, which saves a pass.
pub struct Whitened<T> {
    pub x: T,
    /// That of `X`, `[1, 1]`.
    pub squared_norm: T,
    /// Two thin factors, along the short side and the long.
    pub correction: Option<[T; 2]>,
    pub rescale: Option<T>,
}

impl<T> Whitened<T> {
    pub fn correction(factors: &Option<[T; 2]>, sides: Sides) -> Source<'_, T> {
        factors.as_ref().map_or(Source::Number(0.0), |[short, long]| sides.product(short, long))
    }

    #[inline(always)]
    pub fn entry<L: Lane>(x: L, correction: L, rescale: L) -> L {
        ((x + correction) * rescale).limited(LONGEST_GROWTH, x)
    }
}
