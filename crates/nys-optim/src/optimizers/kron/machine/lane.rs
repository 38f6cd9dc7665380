//! The numbers that an entrywise formula is written in.

use std::ops::{Add, Div, Mul, Sub};

/// Some entries of a matrix. Every operation acts on each entry alone.
pub(in crate::optimizers::kron) trait Lane:
    Copy
    + Add<Output = Self>
    + Sub<Output = Self>
    + Mul<Output = Self>
    + Div<Output = Self>
    + Add<f64, Output = Self>
    + Mul<f64, Output = Self>
{
    fn sqrt(self) -> Self;
    fn abs(self) -> Self;
    fn min(self, other: Self) -> Self;
    fn max(self, other: Self) -> Self;
    fn at_least(self, least: f64) -> Self;
    fn at_most(self, most: f64) -> Self;
    /// `1 / self`.
    fn recip(self) -> Self;
    /// 1 where this is below `limit`, and 0 elsewhere.
    fn is_below(self, limit: f64) -> Self;
    /// Zero where this is smaller than `least` in size. Some CPUs slow down on numbers near underflow.
    fn flushed(self, least: f64) -> Self;

    #[inline(always)]
    fn square(self) -> Self {
        self * self
    }

    /// `1 - self`.
    #[inline(always)]
    fn complement(self) -> Self {
        self * -1.0 + 1.0
    }

    /// Moves the `share` of the way to `other`.
    #[inline(always)]
    fn towards(self, other: Self, share: Self) -> Self {
        self + (other - self) * share
    }

    #[inline(always)]
    fn clamp(self, least: f64, most: f64) -> Self {
        self.at_least(least).at_most(most)
    }

    /// Cut to at most `times` the size of `other`.
    #[inline(always)]
    fn limited(self, times: f64, other: Self) -> Self {
        let size = other.abs();
        self.min(size * times).max(size * -times)
    }
}
