//! Compiles the Rust code in the README and the manual as tests.

#[cfg(doctest)]
mod pages {
    #[doc = include_str!("../README.md")]
    struct Readme;
    #[doc = include_str!("../docs/averaging.md")]
    struct Averaging;
    #[doc = include_str!("../docs/choosing.md")]
    struct Choosing;
    #[doc = include_str!("../docs/compare.md")]
    struct Compare;
    #[doc = include_str!("../docs/reports.md")]
    struct Reports;
    #[doc = include_str!("../docs/switching.md")]
    struct Switching;
    #[doc = include_str!("../docs/settings.md")]
    struct Settings;
    #[cfg(feature = "pretrained")]
    #[doc = include_str!("../docs/fine-tuning.md")]
    struct FineTuning;
    #[doc = include_str!("../docs/curvature.md")]
    struct Curvature;
    #[doc = include_str!("../docs/learner.md")]
    struct Learner;
    #[doc = include_str!("../docs/checkpoints.md")]
    struct Checkpoints;
    #[doc = include_str!("../docs/linear.md")]
    struct Linear;
    #[doc = include_str!("../docs/kernels.md")]
    struct Kernels;
    #[doc = include_str!("../docs/tables.md")]
    struct Tables;
}
