//! The numbers that every form of the step shares.
//!
//! The tuned constants here, in `plan.rs` and in `factor.rs` were chosen on the tasks of `nys-lab race` that
//! are not set aside.

/// Whitening makes no entry more than this many times as long as Adam has it. So an entry stops when its own
/// momentum dies. At 2, the race's autoencoder loses part of its gain. At 8, pruned weights drift ten times
/// as far as with AdamW.
pub(super) const LONGEST_ENTRY: f64 = 4.0;
/// The decay, at each step, of the squared norms that bring the whitened update back to Adam's size.
/// Over about ten steps, a large batch's update may then be longer than a small one's.
pub(super) const ENERGY_DECAY: f64 = 0.9;
/// The decay of a row's activity at each observation: a table shows within some 40 steps.
pub(super) const ACTIVITY_DECAY: f64 = 0.8;
/// A gradient whose squared norm is this large counts as not finite: sums of such would overflow f32.
pub(super) const HUGE: f64 = 1e32;
/// A squared norm below this counts as zero. It is just above the smallest normal f32.
pub(super) const TINY: f64 = 1e-36;
