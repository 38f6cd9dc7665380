//! Checks of settings, whose errors name the field.

use crate::error::{Error, Result};

/// Succeeds if `value` is finite and `in_range`; otherwise an [`Error::InvalidSetting`].
pub fn check_setting(field: &'static str, value: f64, in_range: bool, expected: &'static str) -> Result<()> {
    if in_range && value.is_finite() { Ok(()) } else { Err(Error::InvalidSetting { field, value, expected }) }
}

/// Refuses a count of zero.
pub fn check_count(field: &'static str, count: impl Into<Option<usize>>) -> Result<()> {
    check_setting(field, 0.0, count.into() != Some(0), "at least 1")
}

/// Refuses a value that is given, and is not a positive number.
pub fn check_positive(field: &'static str, value: impl Into<Option<f64>>) -> Result<()> {
    value.into().map_or(Ok(()), |value| check_setting(field, value, value > 0.0, "positive"))
}

/// Refuses a value that is not zero or a positive number.
pub fn check_size(field: &'static str, value: f64) -> Result<()> {
    check_setting(field, value, value >= 0.0, "zero or positive")
}

/// Refuses a value outside `0..1`.
pub fn check_decay(field: &'static str, value: f64) -> Result<()> {
    check_setting(field, value, (0.0..1.0).contains(&value), "at least 0 and below 1")
}
