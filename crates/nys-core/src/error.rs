//! The error shared by the sketch and the optimizers.

/// A result whose error is [`Error`].
pub type Result<T> = std::result::Result<T, Error>;

/// Why a sketch, a step or a record failed. Each message names the cause and the remedy.
#[derive(Debug, Clone, PartialEq, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// A setting is outside its range.
    #[error("`{field}` is {value}, but must be {expected}")]
    InvalidSetting {
        /// The setting's name.
        field: &'static str,
        /// The value given.
        value: f64,
        /// The range allowed.
        expected: &'static str,
    },
    /// The named quantity held a NaN or an infinity.
    #[error("the {0} is NaN or infinite: check the data and the loss, or lower the learning rate")]
    NonFinite(&'static str),
    /// Tensors, models or records do not fit together.
    #[error("mismatch: {0}")]
    Mismatch(String),
    /// The rank asked for needs more memory than allowed.
    #[error(
        "a sketch of rank {rank} needs {needed} bytes, over the budget of {budget}: \
         lower `rank` or raise `memory_budget`"
    )]
    OverBudget {
        /// The number of vectors that the sketch would hold.
        rank: usize,
        /// Bytes needed during a refresh.
        needed: u64,
        /// Bytes allowed.
        budget: u64,
    },
    /// The number type, or the device's support for it, is not good enough.
    #[error("unsupported precision: {0}")]
    Precision(String),
    /// The device failed to run or to return a computation.
    #[error("the device failed: {0}")]
    Device(String),
    /// The loss depends on no trainable parameter.
    #[error("no gradient: {0}")]
    NoGradient(&'static str),
    /// Two calls with the same parameters and batch gave different losses, with dropout off and under one seed.
    #[error(
        "the loss is not deterministic ({first}, then {second}): pick the batch outside the \
         closure, and draw any noise but dropout's before it. Such noise cannot be repeated while \
         another thread draws random numbers, as a loader's worker does that augments data"
    )]
    NotDeterministic {
        /// The loss of the first call.
        first: f64,
        /// The loss of the second call.
        second: f64,
    },
    /// The source of batches is empty or failed.
    #[error("unusable data: {0}")]
    Data(String),
    /// Burn's `Learner` failed outside the optimizer: in a loader, a metric or a checkpoint.
    #[error("the Learner failed: {0}")]
    Learner(String),
    /// A record is unreadable, truncated, foreign or newer than this release.
    #[error("unusable record: {0}")]
    Record(String),
    /// A comparison of optimizers cannot start, or has no loss to compare.
    #[error("no comparison: {0}")]
    Comparison(String),
}
