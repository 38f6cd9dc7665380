//! The paper's baselines, on a known optimum.

use nys_lab::paper::baselines::{Baseline, BaselineRun};
use nys_linear::{Dataset, LinearModelConfig};

use crate::linear::sparse;
use crate::support::dense::{Problem, from_rows};
use crate::support::{host, wide_device};

/// The gap after 90 epochs, at the best of a few steps.
fn gap(baseline: Baseline, batch_size: usize) -> f64 {
    let problem = Problem::logistic(0, 256, 12, 1e-3);
    let data = Dataset::new(sparse(&problem.x), problem.y.clone()).unwrap();
    let objective =
        LinearModelConfig::paper().with_batch_size(batch_size).objective(&data, &wide_device()).unwrap();
    let minimum = problem.minimum();
    let gaps = [3.0, 0.5, 0.05].into_iter().filter_map(|lr| {
        let mut run =
            BaselineRun::new(baseline, &objective, problem.l2, lr, objective.space().zeros()).unwrap();
        let weights = (0..90).map(|_| run.epoch().ok()).collect::<Option<Vec<_>>>()?.pop()?;
        Some(problem.at(&from_rows(&host(weights), 1)).0 / minimum - 1.0)
    });
    gaps.fold(f64::INFINITY, f64::min)
}

#[test]
fn variance_reduction_or_growing_batches_reach_the_optimum() {
    for baseline in
        [Baseline::Svrg, Baseline::SvrgSqn, Baseline::SvrgLbfgs, Baseline::S4qnNewton, Baseline::S4qnFisher]
    {
        assert!(gap(baseline, 16) < 1e-8, "{baseline:?}: {:e}", gap(baseline, 16));
    }
}

#[test]
fn the_others_come_as_close_as_their_noise_allows() {
    for baseline in [Baseline::Sgd, Baseline::Adam, Baseline::Obfgs, Baseline::Sqn] {
        assert!(gap(baseline, 32) < 1e-2, "{baseline:?}: {:e}", gap(baseline, 32));
    }
}

#[test]
fn without_noise_curvature_pairs_beat_the_plain_gradient() {
    let plain = gap(Baseline::Sgd, 256);
    for baseline in [Baseline::Sqn, Baseline::SvrgSqn, Baseline::SvrgLbfgs] {
        assert!(
            gap(baseline, 256) < plain / 10.0,
            "{baseline:?}: {:e} against {plain:e}",
            gap(baseline, 256)
        );
    }
}
