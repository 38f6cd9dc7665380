//! Turning NaN and infinity into errors.

use burn::tensor::Tensor;
use nys_core::internal::products::dot;
use nys_core::{Error, Result};

/// `value`, unless it is a NaN or an infinity. `what` names it in the error.
pub(crate) fn finite(value: f64, what: &'static str) -> Result<f64> {
    if value.is_finite() { Ok(value) } else { Err(Error::NonFinite(what)) }
}

/// Fails if `vector` holds a NaN or an infinity.
pub(crate) fn check_finite(vector: &Tensor<1>, what: &'static str) -> Result<()> {
    finite(dot(vector, vector)?, what).map(drop)
}

/// `None` in place of an error that a NaN or an infinity caused. This is for points that the optimizer chose
/// to try: it has stepped too far, and the user has done nothing wrong.
pub(crate) fn unless_overflow<T>(result: Result<T>) -> Result<Option<T>> {
    match result {
        Err(Error::NonFinite(_)) => Ok(None),
        other => other.map(Some),
    }
}
