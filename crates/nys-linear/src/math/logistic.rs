//! The logistic loss of many rows at once.
//!
//! The system's `exp` and `ln` take one number at a time, and would cost as much as reading short rows. These are
//! plain series, which the compiler vectorises. They are exact to a few roundings, and the same on every CPU.

use nys_core::internal::simd::vectorised;

/// Rows handled at once.
pub(crate) const BLOCK: usize = 16;
/// Below this exponent, `exp` is taken for zero: it is no longer a normal number.
const UNDERFLOW: f64 = -708.0;
/// Adding this rounds a number to a whole one, which then stands in the low bits.
const ROUNDER: f64 = 1.5 * (1u64 << 52) as f64;
/// ln 2, in a part whose multiples are exact, and the rest (Cody and Waite).
const LN_2_HIGH: f64 = 0.693_359_375;
const LN_2_LOW: f64 = -2.121_944_400_546_905_8e-4;
/// Terms that bring each series below f64's rounding.
const EXP_TERMS: usize = 14;
const LOG_TERMS: usize = 17;

/// For each margin `y z`: the loss, the chance of the wrong class, and the second derivative.
pub(crate) fn at_margins(margins: &[f64; BLOCK]) -> [[f64; BLOCK]; 3] {
    vectorised(
        #[inline(always)]
        || {
            let [mut losses, mut chances, mut seconds] = [[0.0; BLOCK]; 3];
            for (at, &margin) in margins.iter().enumerate() {
                let small = exp(-margin.abs());
                let likely = 1.0 / (1.0 + small);
                losses[at] = ln_1p(small) - if margin < 0.0 { margin } else { 0.0 };
                chances[at] = if margin > 0.0 { small * likely } else { likely };
                seconds[at] = small * likely * likely;
            }
            [losses, chances, seconds]
        },
    )
}

/// For `x` up to 0: `2^k exp(r)`, where `r` is at most half of ln 2 in size.
#[inline(always)]
fn exp(x: f64) -> f64 {
    const FACTORS: [f64; EXP_TERMS] = {
        let (mut factors, mut term) = ([1.0; EXP_TERMS], 1);
        while term < EXP_TERMS {
            factors[term] = factors[term - 1] / term as f64;
            term += 1;
        }
        factors
    };
    let rounded = x * std::f64::consts::LOG2_E + ROUNDER;
    let k = rounded - ROUNDER;
    let r = (x - k * LN_2_HIGH) - k * LN_2_LOW;
    let power = f64::from_bits(1f64.to_bits().wrapping_add(rounded.to_bits() << 52));
    if x < UNDERFLOW { 0.0 } else { polynomial(&FACTORS, r) * power }
}

/// For `x` from 0 to 1: `2 atanh(u)`, with `u = x / (2 + x)`.
#[inline(always)]
fn ln_1p(x: f64) -> f64 {
    const FACTORS: [f64; LOG_TERMS] = {
        let (mut factors, mut term) = ([0.0; LOG_TERMS], 0);
        while term < LOG_TERMS {
            factors[term] = 2.0 / (2 * term + 1) as f64;
            term += 1;
        }
        factors
    };
    let u = x / (2.0 + x);
    u * polynomial(&FACTORS, u * u)
}

#[inline(always)]
fn polynomial<const N: usize>(factors: &[f64; N], x: f64) -> f64 {
    let mut sum = factors[N - 1];
    for term in (0..N - 1).rev() {
        sum = sum * x + factors[term];
    }
    sum
}
