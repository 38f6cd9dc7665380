//! `nys-linear` against a dense f64 Newton solver.

mod assessment;
mod files;
mod landmarks;
mod proofs;
pub mod reference;
mod selection;
mod solvers;
mod stalls;
mod standardize;

use faer::Mat;
use nys_linear::*;
use nys_optim::{Objective, Sample, Seed};

use crate::support::dense::*;
use crate::support::{assert_near, device, host, wide_device};

const LOSSES: [LinearLoss; 3] = [LinearLoss::Logistic, LinearLoss::SquaredHinge, LinearLoss::LeastSquares];

pub fn sparse(x: &Matrix) -> Features {
    let (mut offsets, mut indices, mut values) = (vec![0], Vec::new(), Vec::new());
    for row in x.row_iter() {
        for (index, &value) in (0..).zip(row.iter()).filter(|(_, value)| **value != 0.0) {
            indices.push(index);
            values.push(value);
        }
        offsets.push(values.len());
    }
    Features::sparse(offsets, indices, values, x.ncols()).unwrap()
}

fn storages(x: &Matrix) -> [Features; 3] {
    let narrow = entries(x).iter().map(|&value| value as f32).collect();
    [
        sparse(x),
        Features::dense_f64(entries(x), x.ncols()).unwrap(),
        Features::dense(narrow, x.ncols()).unwrap(),
    ]
}

/// `x` with each entry changed, and rounded so that every storage holds it exactly.
fn changed(x: &Matrix, change: impl Fn(usize, usize, f64) -> f64) -> Matrix {
    Mat::from_fn(x.nrows(), x.ncols(), |i, j| f64::from(change(i, j, x[(i, j)]) as f32))
}

fn with_ones(problem: &Problem) -> Problem {
    let (rows, columns) = problem.x.shape();
    let x = Mat::from_fn(rows, columns + 1, |i, j| if j < columns { problem.x[(i, j)] } else { 1.0 });
    Problem { x, intercept: true, ..problem.clone() }
}

/// The reference's objective at the model's weights, over its minimum, less one.
fn gap(problem: &Problem, model: &LinearModel) -> f64 {
    let weights = [model.weights(), if problem.intercept { model.intercepts() } else { &[] }].concat();
    problem.at(&from_rows(&weights, 1)).0 / problem.minimum() - 1.0
}

#[test]
fn hard_problems_reach_the_gap_with_no_setting() {
    let base = Problem::logistic(1, 400, 12, 1e-4);
    let with =
        |change: &dyn Fn(usize, usize, f64) -> f64| Problem { x: changed(&base.x, change), ..base.clone() };
    let few = |columns| {
        let problem = Problem::logistic(2, 50, columns, 1e-4);
        Problem { x: changed(&problem.x, |_, _, x| x), ..problem }
    };
    let cases = [
        ("50 rows", few(10)),
        ("50 rows, wide", few(200)),
        ("scaled", with(&|_, j, x| x * 10f64.powf(-3.0 + 8.0 * j as f64 / 11.0))),
        ("all large", with(&|_, _, x| x * 1e5)),
        ("all small", with(&|_, _, x| x * 1e-3)),
        ("shifted", with(&|_, _, x| x + 1e4)),
        ("duplicate and zero columns", with(&|i, j, _| if j % 4 == 3 { 0.0 } else { base.x[(i, j / 2)] })),
        ("separable", with(&|i, j, x| if j == 0 { base.y[i] * (1.0 + x.abs()) } else { x })),
    ];
    for (name, case) in cases {
        for (loss, intercept) in LOSSES.into_iter().flat_map(|loss| [(loss, false), (loss, true)]) {
            let problem = Problem { loss, ..case.clone() };
            for features in storages(&problem.x) {
                let data = Dataset::new(features, problem.y.clone()).unwrap();
                let fit = LinearModelConfig::new()
                    .with_loss(loss)
                    .with_intercept(intercept)
                    .fit(&data, &wide_device())
                    .unwrap();
                let gap = gap(&if intercept { with_ones(&problem) } else { problem.clone() }, &fit.model);
                assert!(
                    fit.report.stop == Some(Stop::Converged) && gap < 1e-6,
                    "{name}, {loss:?}, {intercept}: {gap:e}, {:?}",
                    fit.report
                );
            }
        }
    }
}

#[test]
fn every_solver_fits_on_the_device_under_test() {
    let problem = Problem::logistic(8, 600, 10, 1e-3);
    let data = Dataset::new(storages(&problem.x)[2].clone(), problem.y.clone()).unwrap();
    let config = LinearModelConfig::new().with_l2(1e-3).with_max_epochs(25).with_batch_size(50);
    for (config, most) in [
        (config.clone().with_solver(Solver::NewtonCg), 1e-6),
        (config.clone().with_solver(Solver::Svrg).with_least_squares_start(true), 1e-6),
        (config.with_solver(Solver::Sgd), 1e-2),
        (
            LinearModelConfig::paper()
                .with_l2(1e-3)
                .with_batch_size(20)
                .with_damping(0.03)
                .with_lr(0.1)
                .with_max_epochs(40),
            1e-6,
        ),
    ] {
        let gap = gap(&problem, &config.fit(&data, &device()).unwrap().model);
        assert!(gap < most, "{config:?}: {gap:e}");
    }
}

#[test]
fn softmax_on_two_classes_is_logistic_regression_at_half_the_penalty() {
    let problem = Problem::logistic(9, 300, 8, 1e-3);
    let labels: Vec<f64> = problem.y.iter().map(|y| if *y > 0.0 { 7.0 } else { 3.0 }).collect();
    for (features, intercept) in storages(&problem.x).into_iter().zip([true, false, true]) {
        let data = Dataset::new(features, labels.clone()).unwrap();
        let config = LinearModelConfig::new().with_intercept(intercept);
        let softmax = config
            .clone()
            .with_loss(LinearLoss::Softmax)
            .with_l2(2e-3)
            .with_rank(8)
            .fit(&data, &wide_device())
            .unwrap()
            .model;
        let minimum = if intercept { with_ones(&problem).minimum() } else { problem.minimum() };
        assert_near(&[softmax.objective(&data, 2e-3).unwrap()], &[minimum], 1e-6, "objective");
        let predicted = softmax.predict(data.features()).unwrap();
        assert_eq!(
            predicted,
            config.with_l2(1e-3).fit(&data, &wide_device()).unwrap().model.predict(data.features()).unwrap()
        );
        let wrong = predicted.iter().zip(&labels).filter(|(a, b)| a != b).count();
        assert!(wrong < 60 && softmax.error(&data).unwrap() == wrong as f64 / 300.0);
    }
}

#[test]
fn a_sample_weight_counts_as_repeats() {
    let problem = Problem::logistic(10, 90, 5, 1e-3);
    let repeats: Vec<usize> = (0..90).flat_map(|row| vec![row; row % 3]).collect();
    let weights: Vec<f64> = (0..90).map(|row| 0.5 * f64::from(row % 3)).collect();
    let data =
        Dataset::new(sparse(&problem.x), problem.y.clone()).unwrap().with_sample_weights(&weights).unwrap();
    let model = LinearModelConfig::new().with_l2(1e-3).fit(&data, &wide_device()).unwrap().model;
    assert!(gap(&problem.rows(&repeats), &model) < 1e-6);
    assert_near(
        &[model.objective(&data, 1e-3).unwrap()],
        &[problem.rows(&repeats).minimum()],
        1e-6,
        "objective",
    );
}

#[test]
fn the_least_squares_start_is_the_ridge_solution() {
    let problem = Problem::logistic(11, 200, 6, 1e-2);
    let ridge = solve(
        &shifted(&(problem.x.transpose() * &problem.x / 200.0), 1e-2),
        &(problem.x.transpose() * from_rows(&problem.y, 1) / 200.0),
    );
    let config = LinearModelConfig::paper()
        .with_l2(1e-2)
        .with_lr(1e-12)
        .with_max_epochs(1)
        .with_least_squares_start(true);
    let model =
        config.fit(&Dataset::new(sparse(&problem.x), problem.y).unwrap(), &wide_device()).unwrap().model;
    assert_near(model.weights(), &entries(&ridge), 2e-3, "start");
}

fn rings(seed: u64, rows: usize) -> (Matrix, Vec<f64>) {
    let x = gaussian(seed, rows, 2);
    let y = x.row_iter().map(|row| (row.norm_l2() - 1.2).signum()).collect();
    (x, y)
}

#[test]
fn kernel_logistic_regression_is_logistic_regression_on_the_gram_matrix() {
    let (x, y) = rings(12, 150);
    let gram = Mat::from_fn(150, 150, |i, j| (-0.7 * (x.row(i) - x.row(j)).squared_norm_l2()).exp());
    let problem = Problem { x: gram, y: y.clone(), loss: LinearLoss::Logistic, l2: 1e-4, intercept: false };
    let (new_x, new_y) = rings(13, 300);
    for features in storages(&x) {
        let model = LinearModelConfig::new()
            .with_rbf_gamma(0.7)
            .fit(&Dataset::new(features, y.clone()).unwrap(), &wide_device())
            .unwrap()
            .model;
        assert!(gap(&problem, &model) < 1e-6);
        assert!(model.error(&Dataset::new(sparse(&new_x), new_y.clone()).unwrap()).unwrap() < 0.06);
    }
}

#[test]
fn bad_data_and_settings_are_typed_errors() {
    let features = || Features::dense(vec![1.0, 2.0, 3.0], 1).unwrap();
    let fit = |config: LinearModelConfig, labels: [f64; 3]| {
        config.fit(&Dataset::new(features(), labels.to_vec())?, &device())
    };
    let two = [0.0, 1.0, 1.0];
    let weighing = |factors| LinearModelConfig::new().with_class_weights(ClassWeights::Given(factors));
    for (error, cause) in [
        (Features::dense(vec![1.0, f32::NAN], 1).unwrap_err(), "row 1, column 0"),
        (Features::dense(vec![1.0; 3], 2).unwrap_err(), "do not fill"),
        (Features::dense(Vec::new(), 0).unwrap_err(), "at least one row"),
        (Features::sparse(vec![0, 2], vec![1, 1], vec![1.0; 2], 3).unwrap_err(), "must rise"),
        (Features::sparse(vec![0, 1], vec![3], vec![1.0], 3).unwrap_err(), "below 3"),
        (Features::sparse(vec![0, 5], vec![0], vec![1.0], 3).unwrap_err(), "offsets"),
        (Dataset::new(features(), vec![1.0]).unwrap_err(), "3 rows have 1 labels"),
        (
            Dataset::new(features(), two.to_vec())
                .unwrap()
                .with_sample_weights(&[1.0, -1.0, 1.0])
                .unwrap_err(),
            "negative",
        ),
        (fit(LinearModelConfig::new(), [1.0; 3]).unwrap_err(), "single class"),
        (fit(LinearModelConfig::new(), [1.0, 2.0, 3.0]).unwrap_err(), "3 classes"),
        (fit(LinearModelConfig::new().with_positive(vec![5.0]), two).unwrap_err(), "single class"),
        (
            fit(LinearModelConfig::new().with_solver(Solver::Dual).with_l2(0.0), two).unwrap_err(),
            "positive l2",
        ),
        (fit(weighing(vec![(5.0, 1.0)]), two).unwrap_err(), "no row has that label"),
        (fit(weighing(vec![(1.0, -1.0)]), two).unwrap_err(), "positive and finite"),
        (fit(weighing(vec![(1.0, 2.0), (1.0, 3.0)]), two).unwrap_err(), "twice"),
        (fit(weighing(Vec::new()).with_loss(LinearLoss::LeastSquares), two).unwrap_err(), "no classes"),
        (fit(LinearModelConfig::new().with_l2(f64::NAN), two).unwrap_err(), "`l2`"),
        (fit(LinearModelConfig::new().with_batch_size(0), two).unwrap_err(), "`batch_size`"),
        (fit(LinearModelConfig::paper().with_solver(Solver::NewtonCg), two).unwrap_err(), "`lr`"),
        (
            fit(LinearModelConfig::new().with_rbf_gamma(1.0).with_memory_budget(35), two).unwrap_err(),
            "36 bytes",
        ),
    ] {
        assert!(error.to_string().contains(cause), "{error}");
    }
}

#[test]
fn softmax_refuses_what_is_plainly_a_regression_target() {
    let fit = |rows: usize, label: &dyn Fn(usize) -> f64| {
        let features = Features::dense((0..rows).map(|row| (row % 5) as f32).collect(), 1).unwrap();
        let data = Dataset::new(features, (0..rows).map(label).collect()).unwrap();
        LinearModelConfig::new().with_loss(LinearLoss::Softmax).with_max_epochs(1).fit(&data, &wide_device())
    };
    let (fractions, prices, serials) =
        (|row: usize| row as f64 * 0.37, |row: usize| (row % 300 * 700) as f64, |row: usize| row as f64);
    for (rows, label) in [(50, &fractions as &dyn Fn(usize) -> f64), (900, &prices), (2000, &serials)] {
        let error = fit(rows, label).unwrap_err();
        assert!(matches!(error, Error::Labels(_)) && error.to_string().contains("regression"), "{error}");
    }
    assert_eq!(fit(240, &|row| (row % 120) as f64).unwrap().model.outputs(), 120);
    assert_eq!(fit(90, &|row| (row % 9) as f64 / 2.0).unwrap().model.outputs(), 9);
}

mod every_backend {
    use super::*;

    #[test]
    fn closed_forms_match_the_reference_on_every_storage() {
        // Enough rows for two threads and several sparse windows, and a width that fills no vector lane.
        let mut problem = Problem::logistic(5, 5001, 43, 0.0);
        problem.x = changed(&problem.x, |i, j, x| if (i * 7 + j * j) % (2 + i % 5) == 0 { x } else { 0.0 });
        let (weights, seed) = (gaussian(6, 43, 1), Seed::new(0));
        for (loss, features) in
            LOSSES.into_iter().flat_map(|loss| storages(&problem.x).map(|features| (loss, features)))
        {
            let problem = Problem { loss, ..problem.clone() };
            let data = Dataset::new(features, problem.y.clone()).unwrap();
            // A fixed step keeps the data's own scale.
            let objective = LinearModelConfig::paper().with_loss(loss).objective(&data, &device()).unwrap();
            let (space, batch) = (objective.space(), Seed::new(1).choose(5001, 37));
            let (at, tolerance) = (space.tensor(entries(&weights), [43]), 1e3 * space.epsilon());
            for (sample, part) in
                [(Sample::Batch(&batch), problem.rows(&batch)), (Sample::All, problem.clone())]
            {
                let whole = matches!(sample, Sample::All);
                let found = if whole {
                    objective.full_gradient(&at, seed)
                } else {
                    objective.gradient(&at, &batch, seed)
                }
                .unwrap();
                let (value, gradient, hessian) = part.at(&weights);
                assert_near(&[found.loss], &[value], tolerance, (loss, "loss"));
                assert_near(&host(found.gradient), &entries(&gradient), tolerance, (loss, "gradient"));
                let mut curvature = objective.curvature(&at, sample, seed).unwrap();
                for vectors in [1, 3, 9].map(|count| gaussian(7, count, 43)) {
                    let products = curvature.apply(upload(&vectors, space.dtype(), space.device())).unwrap();
                    assert_near(
                        &host(products),
                        &entries(&(vectors * &hessian)),
                        tolerance,
                        (loss, "products"),
                    );
                }
            }
            let change = objective.gradient_change(&at, &space.zeros(), &batch, seed).unwrap().gradient;
            let part = problem.rows(&batch);
            assert_near(
                &host(change),
                &entries(&(part.at(&weights).1 - part.at(&Mat::zeros(43, 1)).1)),
                tolerance,
                "change",
            );
        }
    }
}
