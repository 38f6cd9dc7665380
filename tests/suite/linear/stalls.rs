//! Fits that are hard to finish: what they return, and that they end.

use std::ops::ControlFlow;

use faer::Mat;
use nys_linear::*;
use nys_optim::Seed;
use proptest::prelude::*;
use proptest::sample::select;

use super::proofs::check;
use super::reference::Reference;
use super::{sparse, storages};
use crate::support::dense::{Matrix, entries, gaussian};
use crate::support::{assert_near, wide_device};

/// A few wide, sparse rows of alternating classes. The columns' units span these `decades`, and one entry is `outlier`.
fn wide_rows(seed: u64, decades: u64, outlier: f64) -> (Matrix, Vec<f64>) {
    let draw = |row: usize, column: usize| Seed::new(seed).child(row as u64).child(column as u64).value();
    let unit = |column: usize| 10f64.powi((draw(99, column) % (decades + 1)) as i32 - decades as i32 / 2);
    let mut x = Mat::from_fn(12, 160, |i, j| if draw(i, j) % 14 == 0 { unit(j) } else { 0.0 });
    x[(3, 20)] = outlier;
    (x, (0..12).map(|row| if row % 2 == 0 { -1.0 } else { 1.0 }).collect())
}

#[test]
fn a_fit_returns_the_best_weights_that_it_has_seen() {
    use LinearLoss::*;
    use Solver::*;
    let losses = select(vec![Logistic, SquaredHinge, LeastSquares, Softmax]);
    let solvers = select(vec![Auto, Auto, Sgd, Svrg, NewtonCg, QuasiNewton, Dual, Newton]);
    let data = (0..1000u64, select(vec![0, 4, 10]), 0..=14);
    let settings = (losses, solvers, -6..=2, any::<bool>(), select(vec![1, 2, 5, 30]));
    check(200, (data, settings), |((seed, decades, outlier), (loss, solver, power, intercept, epochs))| {
        prop_assume!(solver != Dual || loss != Softmax);
        let ((x, y), l2) = (wide_rows(seed, decades, 10f64.powi(outlier)), 10f64.powi(power));
        let data = Dataset::new(sparse(&x), y).unwrap();
        let config = LinearModelConfig::new().with_loss(loss).with_l2(l2).with_intercept(intercept);
        // The objective at zero, to begin with.
        let mut lowest = match loss {
            SquaredHinge => 1.0,
            LeastSquares => 0.5,
            _ => 2f64.ln(),
        };
        let fit =
            config.with_solver(solver).with_max_epochs(epochs).fit_observed(&data, &wide_device(), |epoch| {
                lowest = lowest.min(epoch.loss);
                ControlFlow::Continue(())
            });
        let Fit { model, report, .. } = fit.map_err(|error| TestCaseError::fail(error.to_string()))?;
        let objective = model.objective(&data, l2).unwrap();
        // A fit that has converged may be above an earlier epoch by its tolerance.
        prop_assert!(objective <= lowest * (1.0 + 2e-6), "{objective:e} after {lowest:e}: {report:?}");
        prop_assert!((report.loss / objective - 1.0).abs() < 1e-5, "{objective:e}: {report:?}");
        Ok(())
    });
}

#[test]
fn one_huge_value_does_not_stall_a_fit() {
    for (seed, decades) in (0..6).flat_map(|seed| [(seed, 0), (seed, 9)]) {
        let (x, y) = wide_rows(seed, decades, 1e10);
        let data = Dataset::new(sparse(&x), y.clone()).unwrap();
        let reference = Reference {
            design: Mat::from_fn(12, 161, |i, j| if j < 160 { x[(i, j)] } else { 1.0 }),
            targets: y,
            shares: vec![1.0 / 12.0; 12],
            loss: LinearLoss::Logistic,
            outputs: 1,
            penalty: Mat::from_fn(161, 161, |a, b| f64::from(a == b && a < 160)),
        };
        let lowest = reference.lowest();
        for solver in [Solver::Auto, Solver::Newton] {
            let config = LinearModelConfig::new().with_l2(1.0).with_intercept(true).with_solver(solver);
            let fit = config.fit(&data, &wide_device()).unwrap();
            let gap = fit.model.objective(&data, 1.0).unwrap() / lowest - 1.0;
            assert!(gap < 1e-6, "seed {seed}, {decades} decades, {solver:?}: {gap:e}, {:?}", fit.report);
        }
    }
}

#[test]
fn wide_rows_with_an_outlier_are_separable_and_do_not_overflow() {
    for seed in 0..8 {
        let mut x = gaussian(seed, 30, 200);
        x[(seed as usize, 7)] = 1e4;
        let data = Dataset::new(sparse(&x), (0..30).map(|row| f64::from(row % 2)).collect()).unwrap();
        // The small budget rules out Newton's method.
        for memory_budget in [1 << 30, 1 << 18] {
            let config = LinearModelConfig::new().with_l2(0.0).with_memory_budget(memory_budget);
            let Fit { model, report, .. } = config.fit(&data, &wide_device()).unwrap();
            assert_eq!((report.stop, model.error(&data).unwrap()), (Some(Stop::Separable), 0.0));
            assert!(report.epochs < 40, "{report:?}");
        }
    }
}

#[test]
fn an_exact_fit_ends_at_once() {
    let x = super::changed(&gaussian(1, 60, 4), |_, _, x| x);
    let slopes = [2.0, -1.0, 0.0, 0.5];
    let line = entries(&(&x * Mat::from_fn(4, 1, |j, _| slopes[j]))).iter().map(|y| y + 3.0).collect();
    let config = LinearModelConfig::new().with_loss(LinearLoss::LeastSquares).with_intercept(true);
    for (targets, l2, slopes) in
        [(line, 0.0, slopes), (vec![3.0; 60], 0.0, [0.0; 4]), (vec![3.0; 60], 0.1, [0.0; 4])]
    {
        for (features, solver) in storages(&x).into_iter().zip([Solver::Auto, Solver::NewtonCg, Solver::Svrg])
        {
            let data = Dataset::new(features, targets.clone()).unwrap();
            let fit = config.clone().with_l2(l2).with_solver(solver).fit(&data, &wide_device()).unwrap();
            let is_done = fit.report.stop == Some(Stop::Converged) && fit.advice.is_none();
            assert!(is_done && fit.report.epochs < 100, "{solver:?} at {l2}: {:?}", fit.report);
            let found = [fit.model.weights(), fit.model.intercepts()].concat();
            assert_near(&found, &[&slopes[..], &[3.0]].concat(), 1e-9, (solver, l2));
        }
    }
    let constant = Dataset::new(sparse(&x), vec![3.0; 60]).unwrap();
    let search =
        CrossValidation::new().run(&config, &constant, &wide_device(), |_| ControlFlow::Continue(()));
    assert!(search.unwrap().trials.iter().all(|trial| trial.converged && trial.loss == 0.0));
}
