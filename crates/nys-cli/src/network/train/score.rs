//! Judging a network.

use anyhow::{Result, ensure};
use burn::module::{Module, ModuleMapper, Param};
use burn::tensor::Tensor;

use crate::network::architectures::Network;
use crate::network::samples::Batch;

/// Burn's BatchNorm keeps this share of its running statistics at each step.
const KEPT: f64 = 0.9;
/// After this many steps, under 1% of them is still their first value.
pub(super) const SETTLING_STEPS: usize = 50;
/// The batches that they are measured anew on.
const MEASURED_BATCHES: usize = 8;

/// The mean loss on `batches`, and the shares whose class is the first guess, and among the first five.
pub(super) fn score(
    network: &Network,
    batches: impl Iterator<Item = Result<Option<Batch>>>,
) -> Result<[f64; 3]> {
    let (mut sums, mut total) = ([0.0; 3], 0);
    for batch in batches {
        let Some(batch) = batch? else { continue };
        let logits = network.logits(batch.inputs.clone());
        let [count, classes] = logits.dims();
        let own = logits.clone().gather(1, batch.labels.clone().reshape([-1, 1]));
        // Ties and NaN count against the right class.
        let beaten = (logits.clone() - own).lower_scalar(0.0).float().sum_dim(1);
        let places: Tensor<2> = -beaten + classes as f64;
        let within = |place: f64| places.clone().lower_equal_scalar(place).float().sum().into_scalar::<f64>();
        sums[0] += count as f64 * batch.cross_entropy(logits).into_scalar::<f64>();
        sums[1] += within(1.0);
        sums[2] += within(5.0);
        total += count;
    }
    ensure!(total > 0, "no test picture could be decoded");
    Ok(sums.map(|sum| sum / total as f64))
}

/// A copy of `network` for testing, with BatchNorm's statistics measured anew on some training `batches`.
///
/// Running statistics lag behind the weights, most of all early in a run. Each layer then scales its input wrongly,
/// and in a deep network the errors multiply until they overflow.
pub(super) fn with_fresh_statistics(network: &Network, batches: impl Iterator<Item = Batch>) -> Network {
    let mut to_zero = ScaledStatistics::new(0.0);
    let copy = network.valid().train().map(&mut to_zero);
    if !to_zero.has_found_any {
        return network.valid();
    }
    let mut count = 0;
    for batch in batches.take(MEASURED_BATCHES) {
        // A pass in training mode adds its batch to the statistics.
        copy.logits(batch.inputs);
        count += 1;
    }
    if count == 0 {
        return network.valid();
    }
    // They started from zero, which this share of them still is.
    let factor = 1.0 / (1.0 - KEPT.powi(count));
    copy.valid().map(&mut ScaledStatistics::new(factor))
}

struct ScaledStatistics {
    factor: f64,
    is_inside: bool,
    has_found_any: bool,
}

impl ScaledStatistics {
    fn new(factor: f64) -> Self {
        Self { factor, is_inside: false, has_found_any: false }
    }
}

impl ModuleMapper for ScaledStatistics {
    fn enter_module(&mut self, name: &str, _container: &str) {
        self.is_inside = name.starts_with("running_");
        self.has_found_any |= self.is_inside;
    }

    fn map_float<const D: usize>(&mut self, param: Param<Tensor<D>>) -> Param<Tensor<D>> {
        match (self.is_inside, self.factor) {
            (false, _) => param,
            (true, 0.0) => param.map(|statistic| statistic.zeros_like()),
            (true, factor) => param.map(|statistic| statistic * factor),
        }
    }
}
