//! What decides a run.

use anyhow::{Result, ensure};
use burn::module::Module;
use burn::tensor::Device;
use nys_core::internal::checks::check_positive;
use nys_core::internal::host::is_cpu;

use super::schedule::Schedule;
use crate::memory::memory_limit;
use crate::network::architectures::{Architecture, Network};

/// The largest `--resolution`.
const LARGEST_SIDE: usize = 4096;
/// Every optimizer holds at least a weight, its gradient and its momentum, in f32.
const BYTES_A_WEIGHT: f64 = 12.0;

/// An optimizer for networks.
#[derive(Debug, Clone, Copy, PartialEq, Eq, clap::ValueEnum)]
pub enum Optimizer {
    /// NysKron
    NysKron,
    /// NysSgd on the Gauss-Newton matrix
    NysSgd,
    /// Burn's AdamW
    Adamw,
    /// Burn's SGD, with momentum 0.9
    Sgd,
    /// Burn's Muon, with AdamW for the other parameters
    Muon,
    /// K-FAC, for the mlp only
    Kfac,
}

/// One training run. The fields are the options of `nys train`.
#[derive(Debug, Clone)]
#[allow(missing_docs, reason = "`Args` documents each")]
pub struct Run {
    pub architecture: Architecture,
    pub optimizer: Optimizer,
    pub lr: f64,
    pub steps: usize,
    pub batch_size: usize,
    pub size: String,
    pub resolution: Option<usize>,
    pub paper: bool,
    pub damping: Option<f64>,
    pub rank: Option<usize>,
    pub settings: Option<String>,
    pub eval_samples: usize,
    pub seed: u64,
}

impl Run {
    /// A run with the default settings, and the optimizer's usual rate.
    pub fn new(architecture: Architecture, optimizer: Optimizer, steps: usize) -> Self {
        Self {
            architecture,
            optimizer,
            lr: match optimizer {
                Optimizer::Muon => 1e-2,
                Optimizer::Adamw | Optimizer::NysKron if architecture == Architecture::Mlp => 2e-3,
                Optimizer::Adamw | Optimizer::NysKron => 4e-3,
                Optimizer::Sgd => 5e-2,
                Optimizer::Kfac => 6.25e-3,
                Optimizer::NysSgd => 1.0,
            },
            steps,
            batch_size: if architecture == Architecture::Transformer { 16 } else { 128 },
            size: "small".into(),
            resolution: None,
            paper: false,
            damping: None,
            rank: None,
            settings: None,
            eval_samples: 10_000,
            seed: 0,
        }
    }

    /// Names the first option that is out of range.
    pub(super) fn check(&self) -> Result<()> {
        check_positive("lr", self.lr)?;
        let counts = [self.steps, self.batch_size, self.eval_samples, self.resolution.unwrap_or(1)];
        ensure!(
            !counts.contains(&0),
            "--steps, --batch-size, --eval-samples and --resolution must be at least 1"
        );
        ensure!(
            self.resolution.is_none() || self.architecture != Architecture::Transformer,
            "text has no --resolution"
        );
        ensure!(self.resolution <= Some(LARGEST_SIDE), "--resolution must be at most {LARGEST_SIDE}");
        Ok(())
    }

    /// Draws what `network` still lacks from the run's seed, unless a step on samples of `shape` cannot fit in memory.
    pub(super) fn start(
        &self,
        network: Network,
        shape: [usize; 3],
        batch_size: usize,
        device: &Device,
    ) -> Result<Network> {
        let pixels = if is_cpu(device) { batch_size as f64 * (shape[1] * shape[2]) as f64 } else { 0.0 };
        let needed = BYTES_A_WEIGHT * network.num_params() as f64 + network.least_bytes_a_pixel() * pixels;
        let [needed, limit] = [needed, memory_limit() as f64].map(|bytes| bytes / 1e9);
        ensure!(
            needed <= limit,
            "a step needs at least {needed:.0} GB of memory, and there are {limit:.0}: lower --resolution or --batch-size"
        );
        device.seed(self.seed);
        // Parameters are drawn at their first use. Visiting them now gives every optimizer the same.
        Ok(network.train())
    }

    /// The rate of a step, counted from 0: up for 20 steps, then down to zero at the end.
    pub fn rate(&self, step: usize) -> f64 {
        self.lr * Schedule::Decay.share(step, self.steps)
    }
}
