//! Paths, cross-validation, class weights and probabilities.

use std::ops::ControlFlow;

use faer::Mat;
use nys_linear::*;

use super::{gap, sparse, with_ones};
use crate::support::dense::*;
use crate::support::{assert_near, normals, wide_device};

fn dataset(problem: &Problem) -> Dataset {
    Dataset::new(sparse(&problem.x), problem.y.clone()).unwrap()
}

fn select(validation: &CrossValidation, config: &LinearModelConfig, data: &Dataset) -> Result<Selection> {
    validation.run(config, data, &wide_device(), |_| ControlFlow::Continue(()))
}

#[test]
fn a_path_gives_each_strengths_minimum_for_less_work() {
    let problem = Problem::logistic(1, 1500, 12, 0.0);
    let strengths: Vec<f64> = (0..12).map(|step| 1e-4 * 1.6f64.powi(step)).chain([1e-4, 30.0]).collect();
    for solver in [Solver::Auto, Solver::Dual, Solver::NewtonCg] {
        let config = LinearModelConfig::new().with_intercept(true).with_solver(solver);
        let fits = config
            .fit_path(&dataset(&problem), &strengths, &wide_device(), |_| ControlFlow::Continue(()))
            .unwrap();
        assert!(fits.len() == 14 && fits.is_sorted_by(|a, b| a.l2 >= b.l2));
        let (mut together, mut apart) = (0, 0);
        for fit in fits {
            let gap = gap(&with_ones(&Problem { l2: fit.l2, ..problem.clone() }), &fit.model);
            assert!(
                fit.report.stop == Some(Stop::Converged) && gap < 1e-6,
                "{solver:?} at {}: {gap:e}",
                fit.l2
            );
            let work = |report: &Report| report.evaluations.full + report.evaluations.batch / 1500;
            together += work(&fit.report);
            apart +=
                work(&config.clone().with_l2(fit.l2).fit(&dataset(&problem), &wide_device()).unwrap().report);
        }
        assert!(together < apart, "{solver:?}: {together} passes against {apart}");
    }
}

#[test]
fn leaving_one_out_of_ridge_regression_matches_its_closed_form() {
    let (x, y, rows) = (gaussian(2, 30, 8), normals(3, 30), 30.0);
    let data = Dataset::new(sparse(&x), y.clone()).unwrap();
    let config = LinearModelConfig::new().with_loss(LinearLoss::LeastSquares);
    let selection =
        select(&CrossValidation::new().with_folds(30).with_strengths(vec![0.01, 1.0]), &config, &data)
            .unwrap();
    let expected = [1.0, 0.01].map(|l2| {
        let hat = &x * solve(&shifted(&(x.transpose() * &x), (rows - 1.0) * l2), &x.transpose().to_owned());
        let residuals = from_rows(&y, 1) - &hat * from_rows(&y, 1);
        (0..30).map(|row| (residuals[(row, 0)] / (1.0 - hat[(row, row)])).powi(2)).sum::<f64>() / rows
    });
    let found: Vec<f64> = selection.trials.iter().map(|trial| trial.error).collect();
    assert_near(&found, &expected, 1e-3, "mean squared errors");
    assert_eq!(selection.fit.l2, if expected[0] < expected[1] { 1.0 } else { 0.01 });
}

#[test]
fn the_automatic_strength_predicts_best_at_any_scale_and_follows_the_seed() {
    let whole = Problem::logistic(4, 4200, 60, 0.0);
    let part = |rows: std::ops::Range<usize>, scale: f64| {
        let part = whole.rows(&rows.collect::<Vec<_>>());
        dataset(&Problem { x: &part.x * scale, ..part })
    };
    let config = LinearModelConfig::new().with_intercept(true);
    for scale in [1e-3, 1e4] {
        let (train, test) = (part(0..200, scale), part(200..4200, scale));
        let chosen = select(&CrossValidation::new(), &config, &train).unwrap();
        let test_loss = |l2: f64| {
            let model = config.clone().with_l2(l2).fit(&train, &wide_device()).unwrap().model;
            model.objective(&test, 0.0).unwrap()
        };
        let best =
            (-8..=0).map(|power| test_loss(10f64.powi(power) * scale * scale)).fold(f64::MAX, f64::min);
        assert!(
            chosen.fit.model.objective(&test, 0.0).unwrap() < 1.03 * best,
            "{scale}: {:?}",
            chosen.trials
        );
        assert!(chosen.trials.iter().all(|trial| trial.converged));
        let again =
            |seed| select(&CrossValidation::new(), &config.clone().with_seed(seed), &train).unwrap().trials;
        assert!(again(0) == chosen.trials && again(1) != chosen.trials);
    }
}

/// The automatic search, and one over `powers` of ten in half decades. Both must choose equally well.
fn search_like_the_full_grid(x: &Matrix, y: Vec<f64>, powers: std::ops::RangeInclusive<i32>) -> Selection {
    let data = Dataset::new(Features::dense_f64(entries(x), x.ncols()).unwrap(), y).unwrap();
    let config = LinearModelConfig::new().with_loss(LinearLoss::LeastSquares).with_intercept(true);
    let halves = 2 * powers.start()..=2 * powers.end();
    let grid = halves.map(|half| 10f64.powf(f64::from(half) / 2.0)).collect();
    let full = select(&CrossValidation::new().with_strengths(grid), &config, &data).unwrap();
    let automatic = select(&CrossValidation::new(), &config, &data).unwrap();
    let best = |search: &Selection| search.trials.iter().map(|trial| trial.loss).fold(f64::MAX, f64::min);
    assert_near(&[best(&automatic)], &[best(&full)], 2e-4, &automatic.trials);
    automatic
}

#[test]
fn the_search_goes_on_to_columns_in_small_units() {
    // Large columns of noise raise the held-out loss, decades before the small one lowers it.
    for (rows, columns, unit) in [(100, 12, 1e-3), (100, 12, 1e-12), (6000, 300, 1e-4)] {
        let (z, noise) = (gaussian(6, rows, columns), normals(7, rows));
        let x = Mat::from_fn(rows, columns, |i, j| z[(i, j)] * if j == 0 { unit } else { 1e3 });
        let y = (0..rows).map(|row| z[(row, 0)] + noise[row]).collect();
        let lowest = (unit * unit).log10() as i32 - 4;
        let Selection { fit, trials, .. } = search_like_the_full_grid(&x, y, lowest..=9);
        assert!(trials.windows(2).any(|pair| pair[1].loss > 1.002 * pair[0].loss && pair[1].l2 > fit.l2));
        assert!((fit.model.weights()[0] * unit - 1.0).abs() < 0.25, "{rows} rows in units of {unit}");
    }
}

#[test]
fn on_large_data_the_search_ends_once_no_column_promises_more() {
    let (x, noise) = (gaussian(8, 6000, 300), normals(9, 6000));
    let y = (0..6000).map(|row| 0.3 * x[(row, 0)] + noise[row]).collect();
    let trials = search_like_the_full_grid(&x, y, -8..=3).trials;
    assert!(trials.last().unwrap().remaining > 5, "{trials:?}");
}

#[test]
fn folds_have_each_class_in_proportion() {
    // With no feature, a fold's model is its share of positives: one in twenty, if the folds are stratified.
    let labels = (0..100).map(|row| f64::from(row < 5)).collect();
    let data = Dataset::new(Features::dense(vec![0.0; 100], 1).unwrap(), labels).unwrap();
    let (validation, config) = (CrossValidation::new().with_strengths(vec![1.0]), LinearModelConfig::new());
    for seed in 0..4 {
        let found = select(&validation, &config.clone().with_intercept(true).with_seed(seed), &data).unwrap();
        assert_near(&[found.trials[0].loss], &[-(0.05 * 0.05f64.ln() + 0.95 * 0.95f64.ln())], 2e-4, seed);
    }
    for (folds, cause) in [(1, "at least 2"), (101, "there are 100")] {
        let error = select(&validation.clone().with_folds(folds), &config, &data).unwrap_err();
        assert!(error.to_string().contains(cause), "{error}");
    }
}

#[test]
fn class_weights_count_as_repeats() {
    let base = Problem::logistic(5, 400, 5, 1e-3);
    let of_class = |y: f64| (0..400).filter(|&row| base.y[row] == y).collect::<Vec<_>>();
    let (rare, common) = (&of_class(1.0)[..30], &of_class(-1.0)[..90]);
    let (data, repeated) =
        (dataset(&base.rows(&[rare, common].concat())), base.rows(&[rare, rare, rare, common].concat()));
    for weights in [ClassWeights::Balanced, ClassWeights::Given(vec![(1.0, 3.0)])] {
        let config = LinearModelConfig::new().with_l2(1e-3).with_class_weights(weights);
        let model = config.fit(&data, &wide_device()).unwrap().model;
        assert!(gap(&repeated, &model) < 1e-6);
        assert_near(
            &[model.objective(&config.weigh(&data).unwrap(), 1e-3).unwrap()],
            &[repeated.minimum()],
            1e-6,
            config,
        );
    }
}

#[test]
fn probabilities_are_the_classes_shares_and_unseen_labels_are_errors() {
    // Without a penalty, each group's probabilities are its shares of the labels.
    let features = Features::dense([[1.0, 0.0].repeat(6), [0.0, 1.0].repeat(6)].concat(), 2).unwrap();
    let labels = vec![3.0, 3.0, 3.0, 5.0, 5.0, 9.0, 3.0, 5.0, 9.0, 9.0, 9.0, 9.0];
    let data = Dataset::new(features, labels).unwrap();
    let groups = Features::dense(vec![1.0, 0.0, 0.0, 1.0], 2).unwrap();
    let config = LinearModelConfig::new().with_l2(0.0).with_tolerance(1e-12);
    let model = |config: LinearModelConfig| config.fit(&data, &wide_device()).unwrap().model;
    let softmax = model(config.clone().with_loss(LinearLoss::Softmax));
    let logistic = model(config.clone().with_positive(vec![9.0]));
    for (model, sixths) in
        [(&softmax, &[3.0, 2.0, 1.0, 1.0, 1.0, 4.0][..]), (&logistic, &[5.0, 1.0, 2.0, 4.0])]
    {
        let expected: Vec<f64> = sixths.iter().map(|count| count / 6.0).collect();
        assert_near(&model.probabilities(&groups).unwrap(), &expected, 1e-5, model.classes());
    }
    let refusal = model(config.with_loss(LinearLoss::LeastSquares)).probabilities(&groups).unwrap_err();
    assert!(matches!(refusal, Error::NoProbabilities(LinearLoss::LeastSquares)));

    let test = Dataset::new(groups, vec![3.0, 7.0]).unwrap();
    assert_eq!((softmax.error(&test).unwrap(), softmax.unseen_labels(&test)), (0.5, vec![7.0]));
}
