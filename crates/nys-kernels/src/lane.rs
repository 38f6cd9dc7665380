//! The numbers that a formula is written in.

use std::ops::{Add, Div, Mul, Sub};

/// Some entries of a matrix. Every operation acts on each entry alone. Only this crate's machines implement it.
pub trait Lane:
    Copy
    + Add<Output = Self>
    + Sub<Output = Self>
    + Mul<Output = Self>
    + Div<Output = Self>
    + Add<f64, Output = Self>
    + Mul<f64, Output = Self>
    + Sealed
{
    /// The square root.
    fn sqrt(self) -> Self;
    /// The absolute value.
    fn abs(self) -> Self;
    /// The smaller of the two.
    fn min(self, other: Self) -> Self;
    /// The larger of the two.
    fn max(self, other: Self) -> Self;
    /// The larger of this and a number.
    fn at_least(self, least: f64) -> Self;
    /// The smaller of this and a number.
    fn at_most(self, most: f64) -> Self;
    /// `1 / self`.
    fn recip(self) -> Self;
    /// 1 where this is below `limit`, and 0 elsewhere.
    fn is_below(self, limit: f64) -> Self;
    /// 0 where this is NaN or infinite, and 1 elsewhere.
    fn is_finite(self) -> Self;
    /// Zero where this is smaller than `least` in size. Some CPUs slow down on numbers near underflow.
    fn flushed(self, least: f64) -> Self;

    /// `self * self`.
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

    /// Clipped to the range from `least` to `most`.
    #[inline(always)]
    fn clamp(self, least: f64, most: f64) -> Self {
        self.at_least(least).at_most(most)
    }

    /// Clipped to at most `times` the size of `other`.
    #[inline(always)]
    fn limited(self, times: f64, other: Self) -> Self {
        let size = other.abs();
        self.min(size * times).max(size * -times)
    }
}

/// Keeps other crates from implementing [`Lane`], so that it can grow.
pub trait Sealed {}
