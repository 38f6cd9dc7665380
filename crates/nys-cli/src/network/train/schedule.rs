//! The learning rate of each step.

/// Steps over which the learning rate rises.
const WARM_UP: usize = 20;

/// How the learning rate changes in a run.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum Schedule {
    /// A warm-up, and then a straight fall to zero.
    Decay,
    /// A warm-up, and then the peak.
    WarmUp,
    /// The peak from the first step on.
    Constant,
}

impl Schedule {
    /// The share of the peak that `step`, counted from 0, has in a run of `steps`.
    pub(super) fn share(self, step: usize, steps: usize) -> f64 {
        let rising = ((step + 1) as f64 / WARM_UP as f64).min(1.0);
        match self {
            Self::Decay => rising.min((steps - step) as f64 / steps.saturating_sub(WARM_UP).max(1) as f64),
            Self::WarmUp => rising,
            Self::Constant => 1.0,
        }
    }
}
