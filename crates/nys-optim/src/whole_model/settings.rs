//! The settings that all whole-model optimizers share.

use nys_core::internal::checks::{check_count, check_positive, check_setting, check_size};
use nys_core::{Result, TestMatrix};
use serde::{Deserialize, Serialize};

/// `None` leaves a choice to self-tuning. The `with_` methods of [`shared_settings`] say the rest.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub(crate) struct Settings {
    pub rank: Option<usize>,
    pub vectors: Option<usize>,
    pub test_matrix: TestMatrix,
    pub damping: Option<f64>,
    pub l2: f64,
    pub memory_budget: u64,
    pub seed: u64,
    pub refresh_interval: Option<usize>,
    pub curvature_samples: Option<usize>,
    pub tolerance: f64,
    pub convex: bool,
}

impl Default for Settings {
    fn default() -> Self {
        Self {
            rank: None,
            vectors: None,
            test_matrix: TestMatrix::default(),
            damping: None,
            l2: 0.0,
            memory_budget: 4 << 30,
            seed: 0,
            refresh_interval: None,
            curvature_samples: None,
            tolerance: 1e-6,
            convex: false,
        }
    }
}

impl Settings {
    /// The paper's convex experiments: 50 columns of the whole data set's Hessian.
    pub fn paper(refresh_interval: usize) -> Self {
        Self {
            rank: Some(50),
            test_matrix: TestMatrix::Columns,
            damping: Some(0.1),
            refresh_interval: Some(refresh_interval),
            curvature_samples: Some(usize::MAX),
            ..Self::default()
        }
    }

    /// The paper's network experiments.
    pub fn paper_network(parameters: usize, samples: usize, refresh_interval: usize) -> Self {
        Self {
            rank: Some((parameters as f64).log2().round().max(1.0) as usize),
            curvature_samples: Some((samples / 100).clamp(1, 6400)),
            ..Self::paper(refresh_interval)
        }
    }

    /// The rank, if the user has given it or the number of test vectors.
    pub fn fixed_rank(&self) -> Option<usize> {
        self.rank.or(self.vectors)
    }

    pub fn validate(&self) -> Result<()> {
        check_count("rank", self.rank)?;
        check_count("refresh_interval", self.refresh_interval)?;
        check_count("curvature_samples", self.curvature_samples)?;
        if let Some(vectors) = self.vectors {
            check_setting("vectors", vectors as f64, vectors >= self.rank.unwrap_or(1), "at least `rank`")?;
        }
        check_positive("damping", self.damping)?;
        check_size("l2", self.l2)?;
        check_size("tolerance", self.tolerance)
    }
}

/// Makes a struct a Burn `Config`, with methods for the sketch's part of a `shared: Settings` field.
macro_rules! sketch_settings {
    ($config:ty { $($more:tt)* }) => {
        nys_core::config!($config {
            /// Keeps this many directions (the paper's `k`). Default: follows the spectrum.
            with_rank(rank: usize) => shared.rank;
            /// Multiplies this many test vectors (the paper's `m`). Default: the rank.
            with_vectors(vectors: usize) => shared.vectors;
            /// Picks the test vectors this way. Default: a warm start.
            with_test_matrix(test_matrix: nys_core::TestMatrix) => shared.test_matrix;
            /// Damps the sketch by this much (the paper's `rho`). Default: its smallest eigenvalue.
            with_damping(damping: f64) => shared.damping;
            /// Limits the sketch, at `2 x rank x parameters` numbers, to this many bytes.
            /// Default: 4 GiB.
            with_memory_budget(bytes: u64) => shared.memory_budget;
            /// Seeds every random choice. Default: 0.
            with_seed(seed: u64) => shared.seed;
            $($more)*
        });
    };
}

/// Makes a struct a Burn `Config`, with methods for all of a `shared: Settings` field.
macro_rules! shared_settings {
    ($config:ty { $($more:tt)* }) => {
        $crate::whole_model::settings::sketch_settings!($config {
            /// Adds `l2 / 2 * |w|^2` to the loss, and `l2` to the damping (the paper's `lambda`).
            /// Leave it out of the closure. Default: 0.
            with_l2(l2: f64) => shared.l2;
            /// Refreshes the sketch this often: in steps, or for `NysSvrg` in epochs. Default: as
            /// often as pays.
            with_refresh_interval(interval: usize) => shared.refresh_interval;
            /// Sketches the curvature of this many random samples, rounded up to whole batches.
            /// Default: 4,096, or more at a high rank.
            with_curvature_samples(samples: usize) => shared.curvature_samples;
            /// Seeks this relative gap to the minimum. Default: 1e-6.
            with_tolerance(tolerance: f64) => shared.tolerance;
            /// States that the loss is convex in the parameters. With a positive `l2`, the optimizer
            /// can then prove its gap, and report that it has converged. Default: false.
            with_convex(convex: bool) => shared.convex;
            $($more)*
        });
    };
}

pub(crate) use {shared_settings, sketch_settings};
