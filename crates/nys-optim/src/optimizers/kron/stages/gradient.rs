//! What passes from one stage to the next.

use nys_kernels::Source;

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

pub fn number_or_one<T>(number: &Option<T>) -> Source<'_, T> {
    number.as_ref().map_or(Source::Number(1.0), Source::Of)
}

/// `X`: a matrix's update, before its spectrum is clipped.
pub struct Update<T> {
    pub entries: T,
    /// `[1, 1]`.
    pub squared_norm: T,
    /// `s`: how steady the gradient is, from 0 to 1, `[1, 1]`.
    pub steadiness: T,
}
