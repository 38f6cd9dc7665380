//! Compiles the Rust code in the README and the manual as tests.

#[cfg(doctest)]
mod pages {
    #[doc = include_str!("../README.md")]
    struct Readme;
    #[doc = include_str!("../docs/how-to/averaging.md")]
    struct Averaging;
    #[doc = include_str!("../docs/how-to/checkpoints.md")]
    struct Checkpoints;
    #[doc = include_str!("../docs/how-to/closure-optimizers.md")]
    struct ClosureOptimizers;
    #[doc = include_str!("../docs/how-to/csv.md")]
    struct Csv;
    #[cfg(feature = "pretrained")]
    #[doc = include_str!("../docs/how-to/fine-tuning.md")]
    struct FineTuning;
    #[doc = include_str!("../docs/how-to/learner.md")]
    struct Learner;
    #[doc = include_str!("../docs/how-to/monitoring.md")]
    struct Monitoring;
    #[doc = include_str!("../docs/reference/linear.md")]
    struct Linear;
}
