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

#[test]
fn soap_is_adam_in_its_first_gradients_singular_vectors() {
    use burn::optim::Optimizer;
    use burn::tensor::DType;

    use crate::support::dense::{diagonal, entries, gaussian, upload};
    use crate::support::{assert_near, device, host};

    let (left, right) = (gaussian(1, 4, 4).qr().compute_Q(), gaussian(2, 4, 4).qr().compute_Q());
    let tensor = |inner| upload(&(&left * inner * right.transpose()), DType::F32, &device());
    let (soap, first, second) =
        (nys_lab::race::Soap::default(), diagonal(&[4.0, 3.0, 2.0, 1.0]), gaussian(3, 4, 4));
    let zeros = tensor(&first).zeros_like();
    let (_, state) = soap.step(1.0, zeros.clone(), tensor(&first), None);
    let (weights, _) = soap.step(1.0, zeros, tensor(&second), state);
    // Adam's first update is the gradient's signs.
    let signs = faer::Mat::from_fn(4, 4, |i, j| -second[(i, j)].signum());
    assert_near(&host(weights), &entries(&(&left * signs * right.transpose())), 1e-3, "weights");
}
