//! A model's figures beside guessing, and sizes that follow the number of classes.

use std::ops::ControlFlow;

use nys_linear::*;

use crate::support::{assert_near, wide_device};

fn line(x: &[f64], y: &[f64]) -> Dataset {
    Dataset::new(Features::dense_f64(x.to_vec(), 1).unwrap(), y.to_vec()).unwrap()
}

#[test]
fn two_classes_have_their_auc_precision_and_recall() {
    let train = line(&[-1.0, -1.0, 1.0], &[3.0, 3.0, 7.0]);
    let test = line(&[-2.0, -1.0, 1.0, 1.0, 2.0], &[3.0, 7.0, 3.0, 7.0, 7.0]);
    let test = test.with_sample_weights(&[1.0, 1.0, 2.0, 1.0, 3.0]).unwrap();
    for loss in [LinearLoss::Logistic, LinearLoss::Softmax] {
        let model = LinearModelConfig::new().with_loss(loss).fit(&train, &wide_device()).unwrap().model;
        let Assessment { error, baseline_error, auc, precision, recall, .. } =
            model.assess(&train, &test).unwrap();
        // Of 3 x 5 weighted pairs, the second class loses 2 and ties 2.
        let found = [error, baseline_error, auc.unwrap(), precision.unwrap(), recall.unwrap()];
        assert_near(&found, &[3.0 / 8.0, 5.0 / 8.0, 12.0 / 15.0, 4.0 / 6.0, 4.0 / 5.0], 1e-12, loss);

        let of_one_class = model.assess(&train, &line(&[-1.0], &[3.0])).unwrap();
        assert_eq!([of_one_class.auc, of_one_class.precision, of_one_class.recall], [None; 3]);
    }
}

#[test]
fn a_regression_stands_beside_the_training_rows_mean() {
    let train = line(&[1.0, 3.0], &[1.0, 3.0]);
    let model = LinearModelConfig::new()
        .with_loss(LinearLoss::LeastSquares)
        .fit(&train, &wide_device())
        .unwrap()
        .model;
    let found = model.assess(&train, &line(&[5.0, 6.0], &[5.0, 6.0])).unwrap();
    assert_eq!((found.baseline_error, found.auc), (12.5, None));
}

#[test]
fn too_many_scores_are_refused_at_once() {
    let labels: Vec<f64> = (0..100_000).map(|row| f64::from(row % 5000)).collect();
    let config = LinearModelConfig::new().with_loss(LinearLoss::Softmax);
    let error = config.fit(&line(&labels, &labels), &wide_device()).unwrap_err().to_string();
    assert!(error.contains("100000 rows of 5000 classes"), "{error}");
}

#[test]
fn rows_are_predicted_in_runs() {
    let x: Vec<f64> = (0..120).map(|row| f64::from(row % 60) / 60.0).collect();
    let labels: Vec<f64> = (0..120).map(|row| f64::from(row % 60)).collect();
    let config =
        LinearModelConfig::new().with_loss(LinearLoss::Softmax).with_intercept(true).with_max_epochs(3);
    let model = config.fit(&line(&x, &labels), &wide_device()).unwrap().model;
    // These are more than one run.
    let mut many = x.repeat(200);
    let expected = model.predict(line(&x, &labels).features()).unwrap().repeat(200);
    assert_eq!(model.predict(&Features::dense_f64(many.clone(), 1).unwrap()).unwrap(), expected);

    // The first rows arrive before the last is scored.
    many.push(f64::MAX);
    let mut rows = 0;
    let count = |_: &[f64]| {
        rows += 1;
        ControlFlow::Continue(())
    };
    assert!(
        model.for_each_prediction(&Features::dense_f64(many, 1).unwrap(), Prediction::Scores, count).is_err()
    );
    assert_eq!(rows, 24_000);
}
