//! A formula's numbers, as one of the CPU's vectors.

use std::ops::{Add, Div, Mul, Sub};

use pulp::Simd;

use crate::lane::{Lane, Sealed};

/// Runs `work`, which must be `#[inline(always)]`, with the instructions of `simd`.
///
/// The bound makes the closure an `FnOnce`. Any other kind is called through a shim, which is compiled without
/// those instructions.
#[inline(always)]
pub(super) fn vectorised<S: Simd>(simd: S, work: impl FnOnce()) {
    simd.vectorize(work);
}

/// As many entries as the instructions `S` take at a time.
#[derive(Clone, Copy)]
pub struct Vector<S: Simd> {
    pub(super) simd: S,
    pub(super) entries: S::f32s,
}

impl<S: Simd> Vector<S> {
    #[inline(always)]
    fn with(self, entries: S::f32s) -> Self {
        Self { entries, ..self }
    }

    #[inline(always)]
    fn number(self, number: f64) -> Self {
        self.with(self.simd.splat_f32s(number as f32))
    }

    /// `below` where this is below `limit`, and `otherwise` elsewhere.
    #[inline(always)]
    fn choose(self, limit: f64, below: Self, otherwise: Self) -> Self {
        let is_below = self.simd.less_than_f32s(self.entries, self.number(limit).entries);
        self.with(self.simd.select_f32s(is_below, below.entries, otherwise.entries))
    }
}

macro_rules! operators {
    ($($operator:ident $method:ident $instruction:ident),*) => {$(
        impl<S: Simd> $operator for Vector<S> {
            type Output = Self;

            #[inline(always)]
            fn $method(self, other: Self) -> Self {
                self.with(self.simd.$instruction(self.entries, other.entries))
            }
        }

        impl<S: Simd> $operator<f64> for Vector<S> {
            type Output = Self;

            #[inline(always)]
            fn $method(self, number: f64) -> Self {
                $operator::$method(self, self.number(number))
            }
        }
    )*};
}

operators!(Add add add_f32s, Sub sub sub_f32s, Mul mul mul_f32s, Div div div_f32s);

impl<S: Simd> Sealed for Vector<S> {}

impl<S: Simd> Lane for Vector<S> {
    #[inline(always)]
    fn sqrt(self) -> Self {
        self.with(self.simd.sqrt_f32s(self.entries))
    }

    #[inline(always)]
    fn abs(self) -> Self {
        self.with(self.simd.abs_f32s(self.entries))
    }

    #[inline(always)]
    fn min(self, other: Self) -> Self {
        self.with(self.simd.min_f32s(self.entries, other.entries))
    }

    #[inline(always)]
    fn max(self, other: Self) -> Self {
        self.with(self.simd.max_f32s(self.entries, other.entries))
    }

    #[inline(always)]
    fn at_least(self, least: f64) -> Self {
        self.max(self.number(least))
    }

    #[inline(always)]
    fn at_most(self, most: f64) -> Self {
        self.min(self.number(most))
    }

    #[inline(always)]
    fn recip(self) -> Self {
        self.number(1.0) / self
    }

    #[inline(always)]
    fn is_below(self, limit: f64) -> Self {
        self.choose(limit, self.number(1.0), self.number(0.0))
    }

    #[inline(always)]
    fn is_finite(self) -> Self {
        self.abs().is_below(f64::INFINITY)
    }

    #[inline(always)]
    fn flushed(self, least: f64) -> Self {
        self.abs().choose(least, self.number(0.0), self)
    }
}
