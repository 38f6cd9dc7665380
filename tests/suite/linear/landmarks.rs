//! Kernel models on landmarks, against a dense f64 Newton solver on the same landmarks.

use std::ops::ControlFlow;

use faer::Mat;
use nys_linear::*;
use serde_json::Value;

use super::reference::Reference;
use super::{LOSSES, rings, sparse, storages};
use crate::support::dense::*;
use crate::support::{assert_near, wide_device};

fn saved(model: &LinearModel) -> Value {
    let folder = tempfile::tempdir().unwrap();
    model.save(folder.path().join("model")).unwrap();
    assert_eq!(&LinearModel::load(folder.path().join("model")).unwrap(), model);
    serde_json::from_slice(&std::fs::read(folder.path().join("model")).unwrap()).unwrap()
}

/// The landmarks in a model's file, `[landmarks, columns]`.
fn landmarks(model: &LinearModel, columns: usize) -> Matrix {
    let centres: Vec<Vec<(usize, f64)>> =
        serde_json::from_value(saved(model)["kernel"]["centres"].take()).unwrap();
    Mat::from_fn(centres.len(), columns, |row, column| {
        centres[row].iter().find(|(own, _)| *own == column).map_or(0.0, |entry| entry.1)
    })
}

fn closeness(gamma: f64, rows: &Matrix, others: &Matrix) -> Matrix {
    Mat::from_fn(rows.nrows(), others.nrows(), |a, b| {
        (-gamma * (rows.row(a) - others.row(b)).squared_norm_l2()).exp()
    })
}

/// Rows with three full columns and six rare ones, whose values f32 holds.
fn mixed_rows(seed: u64, count: usize) -> Matrix {
    let values = gaussian(seed, count, 9);
    Mat::from_fn(count, 9, |row, column| {
        if column < 3 || (row + column) % 11 == 0 { f64::from(values[(row, column)] as f32) } else { 0.0 }
    })
}

#[test]
fn every_loss_reaches_the_minimum_whether_its_rows_are_kept_or_computed_anew() {
    const ROWS: usize = 150;
    const LANDMARKS: usize = 20;
    let (x, gamma, l2) = (mixed_rows(1, ROWS), 0.3, 1e-4);
    let weights: Vec<f64> = (0..ROWS).map(|row| (row % 4) as f64).collect();
    for (case, loss) in LOSSES.into_iter().chain([LinearLoss::Softmax]).cycle().take(12).enumerate() {
        let radius = |row: usize| x.row(row).norm_l2();
        let targets: Vec<f64> = (0..ROWS)
            .map(|row| match loss {
                LinearLoss::LeastSquares => radius(row).sin(),
                LinearLoss::Softmax => radius(row).min(2.0).floor(),
                _ => (radius(row) - 1.5 + 0.3 * (row as f64).sin()).signum(),
            })
            .collect();
        let features = storages(&x)[case / 4].clone();
        let data = Dataset::new(features, targets.clone()).unwrap().with_sample_weights(&weights).unwrap();
        // The smallest budget keeps a few rows, and the largest all.
        let (intercept, budget) = (case % 3 > 0, [32 * LANDMARKS * LANDMARKS, 1 << 30][case / 2 % 2] as u64);
        let config = LinearModelConfig::new()
            .with_loss(loss)
            .with_l2(l2)
            .with_intercept(intercept)
            .with_memory_budget(budget);
        let fit = config.with_rbf_gamma(gamma).with_landmarks(LANDMARKS).fit(&data, &wide_device()).unwrap();
        assert_eq!(
            (fit.report.stop, fit.model.landmarks()),
            (Some(Stop::Converged), Some(LANDMARKS)),
            "{case}"
        );

        let centres = landmarks(&fit.model, 9);
        let (near, own) =
            (closeness(gamma, &x, &centres), shifted(&closeness(gamma, &centres, &centres), 1e-6));
        let width = LANDMARKS + usize::from(intercept);
        let reference = Reference {
            design: Mat::from_fn(ROWS, width, |row, at| if at < LANDMARKS { near[(row, at)] } else { 1.0 }),
            targets,
            shares: weights.iter().map(|weight| weight / weights.iter().sum::<f64>()).collect(),
            loss,
            outputs: fit.model.outputs(),
            penalty: Mat::from_fn(
                width,
                width,
                |a, b| if a.max(b) < LANDMARKS { l2 * own[(a, b)] } else { 0.0 },
            ),
        };
        // The fit's closeness is rounded to f32.
        let found = [fit.report.loss, fit.model.objective(&data, l2).unwrap()];
        assert_near(&found, &[reference.lowest(); 2], 3e-6, case);
    }
}

#[test]
fn with_every_row_a_landmark_it_is_kernel_ridge_regression_at_any_distance_from_zero() {
    let (x, new, y) = (gaussian(1, 40, 3), gaussian(2, 5, 3), gaussian(3, 40, 1));
    let expected = closeness(0.5, &new, &x) * solve(&shifted(&closeness(0.5, &x, &x), 40.0 * 1e-2), &y);
    for offset in [0.0, 1e9] {
        let features = |x: &Matrix| {
            Features::dense_f64(entries(x).iter().map(|value| value + offset).collect(), 3).unwrap()
        };
        let config =
            LinearModelConfig::new().with_loss(LinearLoss::LeastSquares).with_l2(1e-2).with_tolerance(1e-10);
        let data = Dataset::new(features(&x), entries(&y)).unwrap();
        let model = config.with_rbf_gamma(0.5).with_landmarks(1000).fit(&data, &wide_device()).unwrap().model;
        assert_near(&model.scores(&features(&new)).unwrap(), &entries(&expected), 1e-4, offset);
        assert_eq!(model.scores(&Features::dense_f64(vec![1e300, -1e300, 0.0], 3).unwrap()).unwrap(), [0.0]);
    }
}

/// Points on a line, in these `units`, with a noisy wave of three periods.
fn wave(seed: u64, count: usize, units: f64) -> Dataset {
    let (x, noise) =
        ((0..count).map(|row| (row as f64 * 0.618_034).fract()), entries(&gaussian(seed, count, 1)));
    let y = x.clone().zip(noise).map(|(x, noise)| (19.0 * x).sin() + 0.1 * noise).collect();
    Dataset::new(Features::dense_f64(x.map(|x| x * units).collect(), 1).unwrap(), y).unwrap()
}

#[test]
fn validation_finds_a_width_in_any_units_also_from_a_sample_of_the_rows() {
    let config =
        LinearModelConfig::new().with_loss(LinearLoss::LeastSquares).with_auto_rbf(true).with_landmarks(30);
    for (rows, units) in [(300, 1e-3), (300, 1e4), (21_000, 1.0)] {
        let (train, test, mut widths) = (wave(1, rows, units), wave(2, 1000, units), Vec::new());
        let observe = |trial: &Trial| {
            widths.push(trial.rbf_gamma.unwrap());
            ControlFlow::Continue(())
        };
        let Selection { fit, trials, .. } =
            CrossValidation::new().run(&config, &train, &wide_device(), observe).unwrap();
        // The noise alone leaves an error of 0.01.
        assert!(
            fit.model.error(&test).unwrap() < 0.0115 && fit.report.stop == Some(Stop::Converged),
            "{fit:?}"
        );
        assert!(
            trials.iter().any(|trial| trial.l2 == fit.l2)
                && trials.iter().all(|trial| trial.rbf_gamma == fit.model.rbf_gamma())
        );
        assert!(widths.iter().any(|width| *width != widths[0]));
    }
    // At a strong penalty, the width that the search starts from is far too wide.
    let (train, test) = (wave(1, 300, 1.0), wave(2, 1000, 1.0));
    assert!(config.with_l2(1e-3).fit(&train, &wide_device()).unwrap().model.error(&test).unwrap() < 0.013);
}

#[test]
fn a_model_holds_only_its_landmarks_which_differ_and_follow_the_rows() {
    let count = |rows: usize, kinds: usize| {
        let x = Mat::from_fn(rows, 1, |row, _| (row % kinds) as f64);
        let data = Dataset::new(sparse(&x), (0..rows).map(|row| (row % 2) as f64).collect()).unwrap();
        let config = LinearModelConfig::new().with_auto_rbf(true).with_l2(1.0);
        landmarks(&config.fit(&data, &wide_device()).unwrap().model, 1).nrows()
    };
    assert_eq!([count(60, 60), count(200, 7), count(200, 1)], [60, 7, 1]);
}

#[test]
fn settings_that_landmarks_cannot_honour_are_named() {
    let (x, y) = rings(14, 30);
    let (data, kernel) = (Dataset::new(sparse(&x), y).unwrap(), LinearModelConfig::new().with_rbf_gamma(0.5));
    let on_landmarks = kernel.clone().with_landmarks(20);
    for (config, cause) in [
        (LinearModelConfig::new().with_landmarks(5), "without a kernel"),
        (kernel.clone().with_landmarks(0), "`landmarks`"),
        (kernel.with_auto_rbf(true), "`rbf_gamma`"),
        (on_landmarks.clone().with_l2(0.0), "positive l2"),
        (on_landmarks.clone().with_solver(Solver::Dual), "solver of its own"),
        (on_landmarks.with_memory_budget(1000), "20 landmarks need"),
    ] {
        let error = config.fit(&data, &wide_device()).unwrap_err().to_string();
        assert!(error.contains(cause), "{error}");
    }
}

#[test]
fn models_of_format_4_open_whole() {
    let model = LinearModel::load(crate::records::fixtures().join("../format-4/linear-model.json")).unwrap();
    // The landmarks are (1, 0) and (0, 1), once the second column is halved.
    let data = Dataset::new(Features::dense_f64(vec![1.0, 0.0, 0.0, 2.0], 2).unwrap(), vec![0.0; 2]).unwrap();
    let far = (-1f64).exp();
    assert_near(&model.scores(data.features()).unwrap(), &[2.25 - far, 2.0 * far - 0.75], 1e-6, "scores");
    let objective = |l2| model.objective(&data, l2).unwrap();
    assert_near(&[objective(2.0) - objective(0.0)], &[5.0 * (1.0 + 1e-6) - 4.0 * far], 1e-12, "the penalty");
}

#[test]
fn only_models_of_format_5_leave_out_a_column_that_did_not_vary() {
    let score = |format: &str, third: f64| {
        let model =
            LinearModel::load(crate::records::fixtures().with_file_name(format).join("linear-model.json"));
        model.unwrap().scores(&Features::dense_f64(vec![1.0, 0.0, third], 3).unwrap()).unwrap()[0]
    };
    let at_landmark = 2.25 - (-1f64).exp();
    assert_near(&[score("format-5", 0.0), score("format-5", 50.0)], &[at_landmark; 2], 1e-6, "format 5");
    assert_eq!(score("format-4", 50.0), 0.25);
}
