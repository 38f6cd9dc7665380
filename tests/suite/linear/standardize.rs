//! Standardised columns, against fits to columns that the test has standardised itself.

use faer::Mat;
use nys_linear::*;

use super::{changed, rings, storages, with_ones};
use crate::support::dense::*;
use crate::support::{assert_near, wide_device};

/// `x` with each column divided by its deviation.
fn standardised(x: &Matrix) -> Matrix {
    let deviation = |j: usize| {
        let mean = x.col(j).sum() / x.nrows() as f64;
        (x.col(j).iter().map(|value| (value - mean).powi(2)).sum::<f64>() / x.nrows() as f64).sqrt()
    };
    x * diagonal(&(0..x.ncols()).map(|j| deviation(j).recip()).collect::<Vec<_>>())
}

#[test]
fn a_standardised_fit_has_the_minimum_of_scaled_columns_and_weights_in_the_datas_own_scale() {
    let base = Problem::logistic(1, 120, 5, 0.05);
    let x = changed(
        &base.x,
        |i, j, x| if (i + j) % 3 == 0 { 0.0 } else { (x + 2.0) * 100f64.powi(j as i32 - 2) },
    );
    // A weight counts as repeats, in the deviations too.
    let weights: Vec<f64> = (0..120).map(|row| f64::from(row % 4)).collect();
    let repeats: Vec<usize> = (0..120).flat_map(|row| vec![row; row % 4]).collect();
    let repeated = Problem { x: x.clone(), ..base.clone() }.rows(&repeats);
    let scaled = Problem { x: standardised(&repeated.x), ..repeated.clone() };
    for (intercept, features) in [false, true].into_iter().flat_map(|on| storages(&x).map(|rows| (on, rows)))
    {
        let data = Dataset::new(features, base.y.clone()).unwrap().with_sample_weights(&weights).unwrap();
        let config = LinearModelConfig::new().with_l2(0.05).with_intercept(intercept).with_standardize(true);
        let Fit { model, report, .. } = config.fit(&data, &wide_device()).unwrap();
        let minimum = if intercept { with_ones(&scaled).minimum() } else { scaled.minimum() };
        assert_near(&[report.loss, model.objective(&data, 0.05).unwrap()], &[minimum; 2], 1e-6, intercept);
        let unpenalised = Problem { l2: 0.0, ..with_ones(&repeated) };
        let loss = unpenalised.at(&from_rows(&[model.weights(), model.intercepts()].concat(), 1)).0;
        assert_near(&[model.objective(&data, 0.0).unwrap()], &[loss], 1e-10, intercept);
    }
}

#[test]
fn a_kernel_measures_distances_between_standardised_rows() {
    let (folder, (x, y)) = (tempfile::tempdir().unwrap(), rings(2, 60));
    let x = Mat::from_fn(60, 2, |i, j| x[(i, j)] * [1e-3, 1e4][j]);
    let data = |x: &Matrix| Dataset::new(Features::dense_f64(entries(x), 2).unwrap(), y.clone()).unwrap();
    let (plain, scaled) = (data(&x), data(&standardised(&x)));
    let config = LinearModelConfig::new().with_rbf_gamma(0.5).with_l2(1e-2).with_tolerance(1e-10);
    let expected = config.fit(&scaled, &wide_device()).unwrap().model.scores(scaled.features()).unwrap();
    let path = folder.path().join("model");
    config.with_standardize(true).fit(&plain, &wide_device()).unwrap().model.save(&path).unwrap();
    assert_near(
        &LinearModel::load(&path).unwrap().scores(plain.features()).unwrap(),
        &expected,
        1e-4,
        "scores",
    );
}
