//! The types that an entry is held in. Memory sets the pace of a pass, so each is the smallest that loses nothing.

use crate::data::features::simd::Value;

/// A column's number.
pub(super) trait Index: Copy + Send + Sync + 'static {
    /// `column` must fit.
    fn new(column: u32) -> Self;

    fn get(self) -> usize;
}

impl Index for u16 {
    fn new(column: u32) -> Self {
        column as u16
    }

    #[inline(always)]
    fn get(self) -> usize {
        self.into()
    }
}

impl Index for u32 {
    fn new(column: u32) -> Self {
        column
    }

    #[inline(always)]
    fn get(self) -> usize {
        self as usize
    }
}

/// The value of every entry of binary data. It takes no memory.
#[derive(Clone, Copy)]
pub(super) struct One;

impl From<One> for f64 {
    #[inline(always)]
    fn from(_: One) -> Self {
        1.0
    }
}

impl Value for One {}
