//! Measuring the step of a difference. A long one meets the function's bends, and a short one its rounding.
//!
//! The number type does not tell how large rounding is: a GPU may round the inputs of f32 products to ten bits.

use burn::tensor::Tensor;
use nys_core::Result;
use nys_core::internal::products::dot;

use crate::whole_model::finite::finite;

/// Each trial step is this many times shorter, or longer, than the last.
pub(super) const STRIDE: f64 = 4.0;
pub(super) const MOST_SHORTENINGS: usize = 9;
/// Ten bits in place of f32's 23 want a step about 20 times as long, and more along a spread-out direction.
const MOST_LENGTHENINGS: usize = 4;
/// Once the error has been below this, a rise means that rounding has taken over.
const USABLE_ERROR: f64 = 0.1;
/// A shortened step that errs by more than this may only have missed the kinks by luck. So longer steps, which
/// average over kinks, are tried too. It is the error at which the optimizers warn.
const TRUSTED_ERROR: f64 = 0.05;

/// A step, and the relative error of a difference with it.
#[derive(Clone, Copy)]
pub(super) struct Calibration {
    pub step: f64,
    pub error: f64,
}

/// The best step for `difference`, sought from `first` until the error is small `enough`. A step's error is
/// how far a shorter one disagrees with it.
pub(super) fn calibrate(
    first: f64,
    enough: f64,
    difference: impl Fn(f64) -> Result<Tensor<1>>,
) -> Result<Calibration> {
    let mut best = Calibration { step: first, error: f64::INFINITY };
    let at_first = difference(first)?;
    let (mut step, mut long) = (first, at_first.clone());
    for _ in 0..MOST_SHORTENINGS {
        let short = difference(step / STRIDE)?;
        let error = relative_error(&long, &short)?;
        if error < best.error {
            best = Calibration { step, error };
        } else if best.error < USABLE_ERROR || !error.is_finite() {
            break;
        }
        if best.error <= enough {
            return Ok(best);
        }
        (long, step) = (short, step / STRIDE);
    }
    if best.step < first && best.error < TRUSTED_ERROR {
        return Ok(best);
    }
    // No shorter step was of use, so rounding or kinks rule already.
    let (mut step, mut short) = (first, at_first);
    for _ in 0..MOST_LENGTHENINGS {
        step *= STRIDE;
        let long = difference(step)?;
        let error = relative_error(&long, &short)?;
        if error < best.error {
            best = Calibration { step, error };
        } else if best.error < USABLE_ERROR {
            break;
        }
        short = long;
    }
    Ok(best)
}

/// `|found - expected| / |expected|`.
pub(super) fn relative_error(found: &Tensor<1>, expected: &Tensor<1>) -> Result<f64> {
    let change = found.clone() - expected.clone();
    Ok(finite(dot(&change, &change)?, "curvature product")?.sqrt() / dot(expected, expected)?.sqrt())
}
