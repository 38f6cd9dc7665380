//! The limits of f32 that the stages share.

/// A gradient whose squared norm is larger is scaled down to this, as sums of such would overflow f32.
pub const HUGE: f64 = 1e32;
/// A squared norm below this counts as zero. It is just above the smallest normal f32.
pub const TINY: f64 = 1e-36;
