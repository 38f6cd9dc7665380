//! Which solver runs, and the problems that each is there for.

use std::ops::ControlFlow;

use faer::Mat;
use nys_linear::*;
use nys_optim::Seed;

use super::{LOSSES, changed, gap, sparse, storages, with_ones};
use crate::support::dense::*;
use crate::support::{assert_near, normals, wide_device};

fn fit(config: &LinearModelConfig, x: &Matrix, y: &[f64]) -> Fit {
    config.fit(&Dataset::new(sparse(x), y.to_vec()).unwrap(), &wide_device()).unwrap()
}

/// Counts of words, of which the first are common. The label follows a few rare ones.
fn counts(rows: usize, columns: usize, scale: f64) -> Dataset {
    let (mut offsets, mut indices, mut values, mut labels) = (vec![0], Vec::new(), Vec::new(), Vec::new());
    for row in 0..rows as u64 {
        let draw = |at: u64| Seed::new(row).child(at).value() as f64 / u64::MAX as f64;
        let mut words: Vec<u32> = (0..60).map(|at| (columns as f64).powf(draw(at)) as u32 - 1).collect();
        words.sort_unstable();
        for same in words.chunk_by(|a, b| a == b) {
            indices.push(same[0]);
            values.push(scale * same.len() as f64);
        }
        offsets.push(values.len());
        labels.push(f64::from(words.iter().filter(|&&word| word % 7 == 3 && word > 20).count() > 5));
    }
    Dataset::new(Features::sparse(offsets, indices, values, columns).unwrap(), labels).unwrap()
}

#[test]
fn each_solver_reaches_the_references_minimum_on_every_storage() {
    // More rows than a first sketch sees, and enough for two threads.
    let base = Problem::logistic(3, 3001, 21, 1e-3);
    let x = changed(&base.x, |i, j, x| if (i + j * j) % 3 == 0 { 0.0 } else { x });
    for (loss, intercept) in LOSSES.into_iter().flat_map(|loss| [(loss, false), (loss, true)]) {
        let problem = Problem { x: x.clone(), loss, ..base.clone() };
        let problem_with_ones = if intercept { with_ones(&problem) } else { problem.clone() };
        for (features, solver) in storages(&x).into_iter().flat_map(|features| {
            [Solver::QuasiNewton, Solver::Dual, Solver::Newton].map(|solver| (features.clone(), solver))
        }) {
            let config = LinearModelConfig::new().with_loss(loss).with_l2(1e-3).with_intercept(intercept);
            let data = Dataset::new(features, problem.y.clone()).unwrap();
            let fit = config.with_solver(solver).fit(&data, &wide_device()).unwrap();
            let gap = gap(&problem_with_ones, &fit.model);
            assert!(
                fit.report.stop == Some(Stop::Converged) && gap < 1e-6,
                "{solver:?}, {loss:?}, {intercept}: {gap:e}"
            );
        }
    }
}

#[test]
fn the_automatic_solver_follows_the_data_and_falls_back() {
    let solver = |data: &Dataset, config: LinearModelConfig| {
        let mut epochs = Vec::new();
        let fit = config.fit_observed(data, &wide_device(), |report| {
            epochs.push(report.epochs);
            ControlFlow::Continue(())
        });
        let fit = fit.unwrap();
        assert!(
            epochs.iter().copied().eq(1..=epochs.len()) && fit.report.stop == Some(Stop::Converged),
            "{:?}",
            fit.report
        );
        fit.solver
    };
    let dense = |rows: usize, columns: usize, scale: f64| {
        let values: Vec<f64> = normals(0, rows * columns).iter().map(|x| scale * x).collect();
        let labels = normals(1, rows).iter().map(|&noise| f64::from(noise > 0.0)).collect();
        Dataset::new(Features::dense_f64(values, columns).unwrap(), labels).unwrap()
    };
    let config = LinearModelConfig::new;
    assert_eq!(solver(&dense(2000, 40, 1.0), config()), Solver::QuasiNewton);
    assert_eq!(solver(&counts(500, 20_000, 0.1), config()), Solver::Dual);
    assert_eq!(solver(&dense(300, 640, 0.5), config()), Solver::QuasiNewton);
    assert_eq!(solver(&dense(300, 640, 5.0), config()), Solver::NewtonCg);
    assert_eq!(solver(&dense(2000, 40, 1.0), config().with_rank(10)), Solver::NewtonCg);
    assert_eq!(solver(&dense(2000, 40, 1.0), config().with_l2(0.0)), Solver::Newton);
    assert_eq!(solver(&dense(2000, 40, 1e15), config()), Solver::Newton);
}

#[test]
fn wide_unscaled_data_converges() {
    // The budget rules out Newton's method on all the columns.
    for (rows, columns, memory_budget) in [(150, 600, 4 << 30), (1500, 30_000, 50 << 20)] {
        for (loss, intercept) in LOSSES.into_iter().flat_map(|loss| [(loss, false), (loss, true)]) {
            let config = LinearModelConfig::new().with_loss(loss).with_intercept(intercept);
            let fit = config
                .with_memory_budget(memory_budget)
                .fit(&counts(rows, columns, 100.0), &wide_device())
                .unwrap();
            assert_eq!(
                fit.report.stop,
                Some(Stop::Converged),
                "{rows}, {loss:?}, {intercept}: {:?}",
                fit.report
            );
        }
    }
}

#[test]
fn a_timestamp_among_many_words_converges() {
    let words = counts(1500, 30_000, 0.1);
    let (mut offsets, mut indices, mut values) = (vec![0], Vec::new(), Vec::new());
    for row in 0..1500 {
        let stamp = (30_000, 1.7e15 + 6e10 * (row * 7 % 1500) as f64);
        for (column, value) in words.features().row(row).unwrap().into_iter().chain([stamp]) {
            indices.push(column as u32);
            values.push(value);
        }
        offsets.push(values.len());
    }
    let data =
        Dataset::new(Features::sparse(offsets, indices, values, 30_001).unwrap(), words.labels().to_vec())
            .unwrap();
    let config = LinearModelConfig::new().with_intercept(true).with_memory_budget(50 << 20);
    let [with, without] = [&data, &words].map(|data| config.fit(data, &wide_device()).unwrap().report);
    assert!(with.stop == Some(Stop::Converged) && with.loss <= without.loss, "{with:?}");
}

#[test]
fn a_strong_penalty_on_rare_positives_leaves_the_base_rate() {
    let (x, y) = (gaussian(0, 200, 3), (0..200).map(|row| f64::from(row < 2)).collect::<Vec<_>>());
    let entropy = -(0.01 * 0.01f64.ln() + 0.99 * 0.99f64.ln());
    for solver in [Solver::Auto, Solver::NewtonCg, Solver::Svrg, Solver::Dual] {
        let found =
            fit(&LinearModelConfig::new().with_l2(1e7).with_intercept(true).with_solver(solver), &x, &y);
        assert_eq!(found.report.stop, Some(Stop::Converged), "{solver:?}");
        assert_near(&[found.report.loss], &[entropy], 1e-6, solver);
        assert_near(found.model.intercepts(), &[(0.01f64 / 0.99).ln()], 1e-3, solver);
    }
}

#[test]
fn without_a_penalty_redundant_columns_get_the_least_norm_weights() {
    // A copy, a multiple, a sum, a zero column, and two indicators that add up to the intercept.
    let (z, y) = (changed(&gaussian(1, 80, 2), |_, _, x| x), normals(2, 80));
    let column = |i: usize, j: usize| {
        let (a, b, odd) = (z[(i, 0)], z[(i, 1)], (i % 2) as f64);
        [a, a, -4.0 * a, b, a + b, 0.0, odd, 1.0 - odd][j]
    };
    let x = Mat::from_fn(80, 8, column);
    let centred = Mat::from_fn(80, 8, |i, j| x[(i, j)] - x.col(j).sum() / 80.0);
    // Ridge regression tends to the least-norm solution.
    let expected =
        solve(&shifted(&(centred.transpose() * &centred), 1e-6), &(centred.transpose() * from_rows(&y, 1)));
    for solver in [Solver::Auto, Solver::NewtonCg] {
        let config =
            LinearModelConfig::new().with_loss(LinearLoss::LeastSquares).with_l2(0.0).with_intercept(true);
        let found = fit(&config.with_solver(solver), &x, &y);
        assert_eq!(found.report.stop, Some(Stop::Converged), "{solver:?}");
        assert_near(found.model.weights(), &entries(&expected), 1e-5, solver);
    }
    // With more columns than rows, every row is fitted.
    let (x, y) = (gaussian(3, 10, 40), normals(4, 10));
    let found = fit(&LinearModelConfig::new().with_loss(LinearLoss::LeastSquares).with_l2(0.0), &x, &y);
    let expected = x.transpose() * solve(&(&x * x.transpose()), &from_rows(&y, 1));
    assert_eq!(found.report.stop, Some(Stop::Converged));
    assert_near(found.model.weights(), &entries(&expected), 1e-10, "wide");
}

#[test]
fn without_a_penalty_separable_classes_are_named() {
    let mixed = Problem::logistic(5, 300, 4, 0.0);
    let apart = changed(&mixed.x, |i, j, x| if j == 0 { mixed.y[i] * (0.1 + x.abs()) } else { x });
    let marks_some =
        changed(&mixed.x, |i, j, x| if j == 3 { f64::from(mixed.y[i] > 0.0 && i % 9 == 0) } else { x });
    let config = LinearModelConfig::new().with_l2(0.0).with_intercept(true);
    for loss in [LinearLoss::Logistic, LinearLoss::Softmax] {
        for x in [&apart, &marks_some] {
            let found = fit(&config.clone().with_loss(loss), x, &mixed.y);
            assert_eq!(found.report.stop, Some(Stop::Separable), "{loss:?}: {:?}", found.report);
            assert!(found.report.epochs < 30 && found.advice.unwrap().contains("separable"));
        }
        let found = fit(&config.clone().with_loss(loss), &mixed.x, &mixed.y);
        assert_eq!((found.report.stop, found.advice), (Some(Stop::Converged), None));
        assert_near(&[found.report.loss], &[with_ones(&mixed).minimum()], 1e-6, loss);
    }
    let hinge = fit(&config.with_loss(LinearLoss::SquaredHinge), &apart, &mixed.y);
    assert!(hinge.report.loss < 1e-20 && hinge.advice.unwrap().contains("separable"), "{:?}", hinge.report);
}

#[test]
fn advice_names_the_cause() {
    let problem = Problem::logistic(6, 300, 4, 0.0);
    let far = Mat::from_fn(300, 4, |i, j| problem.x[(i, j)] + 1e15);
    let config = LinearModelConfig::new;
    for (config, x, cause) in [
        (config().with_max_epochs(1), &problem.x, "allow more"),
        (config().with_max_epochs(1).with_rank(1), &problem.x, "rank"),
        (config().with_max_epochs(2).with_solver(Solver::Sgd), &problem.x, "noise"),
        (config().with_tolerance(1e-40), &problem.x, "tolerance"),
        (config().with_intercept(true), &far, "subtract their means"),
    ] {
        let found = fit(&config, x, &problem.y);
        assert!(found.advice.is_some_and(|advice| advice.contains(cause)), "{cause}: {:?}", found.advice);
    }
}

#[test]
fn features_whose_squares_overflow_are_fitted_or_refused() {
    let problem = Problem::logistic(7, 200, 3, 0.0);
    for (scale, columns) in [(1e200, 3), (1e308, 3), (1e200, 300)] {
        let x = Mat::from_fn(200, columns, |i, j| {
            if j < 3 { scale * problem.x[(i, j)].tanh() } else { f64::from(i == j) }
        });
        let data = Dataset::new(sparse(&x), problem.y.clone()).unwrap();
        match LinearModelConfig::new().with_intercept(true).fit(&data, &wide_device()) {
            Ok(fit) => assert!(fit.model.objective(&data, 1e-4).unwrap() < 0.7, "{scale}: {:?}", fit.report),
            Err(error) => assert!(error.to_string().contains("overflow"), "{scale}: {error}"),
        }
    }
}

#[test]
fn wide_dense_f32_data_gets_a_sketch_of_low_rank() {
    let base = Problem::logistic(8, 400, 300, 1e-4);
    let x = changed(&base.x, |_, _, x| x.tanh() + 0.5);
    for (loss, intercept) in LOSSES.into_iter().flat_map(|loss| [(loss, false), (loss, true)]) {
        let problem = Problem { x: x.clone(), loss, ..base.clone() };
        let data = Dataset::new(storages(&x)[2].clone(), problem.y.clone()).unwrap();
        let config = LinearModelConfig::new().with_loss(loss).with_intercept(intercept);
        let automatic = config.clone().with_l2(0.1).fit(&data, &wide_device()).unwrap();
        assert_eq!((automatic.solver, automatic.report.stop), (Solver::QuasiNewton, Some(Stop::Converged)));
        // At this weak penalty, the automatic solver may hand so small a problem to Newton's method.
        let fit = config.with_solver(Solver::QuasiNewton).fit(&data, &wide_device()).unwrap();
        let gap = gap(&if intercept { with_ones(&problem) } else { problem }, &fit.model);
        assert!((1..=75).contains(&fit.report.rank), "{loss:?}, {intercept}: {:?}", fit.report);
        assert!(
            fit.report.stop == Some(Stop::Converged) && gap <= fit.report.gap.unwrap() + 1e-10,
            "{gap:e}"
        );
    }
}

#[test]
fn a_sketch_of_low_rank_takes_repeated_rows_and_rows_of_zeros() {
    let base = Problem::logistic(9, 60, 300, 1e-3);
    for distinct in [0, 1, 7] {
        let x =
            changed(&base.x, |i, j, _| if distinct == 0 { 0.0 } else { base.x[(i % distinct, j)].tanh() });
        let data = Dataset::new(storages(&x)[2].clone(), base.y.clone()).unwrap();
        let config = LinearModelConfig::new().with_l2(base.l2).with_solver(Solver::QuasiNewton);
        let fit = config.fit(&data, &wide_device()).unwrap();
        assert_eq!(fit.report.stop, Some(Stop::Converged), "{distinct}");
        assert!(gap(&Problem { x, ..base.clone() }, &fit.model) <= 1e-6, "{distinct}");
    }
}
