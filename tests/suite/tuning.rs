//! Self-tuning and Newton-CG on Burn modules, against known optima.

use std::sync::Arc;

use burn::data::dataloader::DataLoader;
use burn::nn::Linear;
use burn::tensor::{DType, Device, Int, Tensor};
use faer::Mat;
use nys_optim::*;

use crate::support::dense::*;
use crate::support::net::{self, floats, param};
use crate::support::{assert_near, device, wide_device};

pub type Batch = (Tensor<2>, Tensor<2, Int>);

pub fn in_batches(problem: &Problem, size: usize, dtype: DType, device: &Device) -> Vec<(Batch, usize)> {
    let rows = Seed::new(0).choose(problem.y.len(), problem.y.len());
    let batch = |rows: &[usize]| {
        let part = problem.rows(rows);
        let [x, y] = [&part.x, &from_rows(&part.y, 1)].map(|matrix| upload(matrix, dtype, device).autodiff());
        ((x, y.greater_scalar(0.0).int()), rows.len())
    };
    rows.chunks(size).map(batch).collect()
}

pub fn zeros(dim: usize, dtype: DType, device: &Device) -> Linear {
    Linear { weight: param(&Mat::zeros(dim, 1), [dim, 1], dtype, device), bias: None }
}

pub fn logistic(model: &Linear, (x, labels): &Batch) -> Loss {
    Loss::binary_cross_entropy(model.forward(x.clone()), labels.clone())
}

fn gap(problem: &Problem, model: &Linear) -> f64 {
    problem.at(&from_rows(&floats(model), 1)).0 / problem.minimum() - 1.0
}

#[test]
fn svrg_and_newton_reach_a_proven_gap_with_no_setting() {
    let problem = Problem::logistic(1, 1000, 20, 1e-3);
    let (data, start) = (in_batches(&problem, 60, DType::F32, &device()), zeros(20, DType::F32, &device()));
    for tolerance in [1e-2, 1e-6] {
        let mut svrg = NysSvrgConfig::new().with_l2(1e-3).with_convex(true).with_tolerance(tolerance).init();
        let mut newton =
            NysNewtonCgConfig::new().with_l2(1e-3).with_convex(true).with_tolerance(tolerance).init();
        for result in [
            svrg.fit(1.0, start.clone(), &data, 30, logistic),
            newton.fit(start.clone(), &data, 15, logistic),
        ] {
            let (model, report) = result.unwrap();
            assert_eq!(report.stop, Some(Stop::Converged));
            assert!(
                gap(&problem, &model) <= report.gap.unwrap() + 1e-9 && report.gap.unwrap() <= tolerance,
                "{report:?}"
            );
        }
    }
}

#[test]
fn runs_stop_for_a_typed_reason_and_claim_no_unproven_gap() {
    let problem = Problem::logistic(2, 120, 5, 1e-2);
    let (data, start) = (in_batches(&problem, 40, DType::F32, &device()), zeros(5, DType::F32, &device()));
    let config = NysNewtonCgConfig::new().with_l2(1e-2);
    let (model, report) = config.init().fit(start.clone(), &data, 100, logistic).unwrap();
    assert_eq!((report.stop, report.gap), (Some(Stop::Stalled), None));
    assert!(gap(&problem, &model) < 1e-6);
    let (_, report) = config.with_convex(true).init().fit(start, &data, 1, logistic).unwrap();
    assert_eq!(report.stop, Some(Stop::MaxEpochs));
}

#[test]
fn a_bad_epoch_is_undone() {
    let mut problem = Problem::logistic(3, 400, 10, 1e-3);
    problem.loss = nys_linear::LinearLoss::LeastSquares;
    let (data, mut model) =
        (in_batches(&problem, 40, DType::F32, &device()), zeros(10, DType::F32, &device()));
    let squared = |model: &Linear, (x, y): &Batch| {
        (model.forward(x.clone()) - (y.clone().float() * 2.0 - 1.0)).square().mean() / 2.0
    };
    let (mut optim, mut last, mut undone) = (NysSvrgConfig::new().with_l2(1e-3).init(), 0.5, 0);
    for _ in 0..24 {
        let before = floats(&model);
        let report;
        // Thirty times the stable step.
        (model, report) = optim.epoch(30.0, model, &data, squared).unwrap();
        assert!(report.loss <= last * (1.0 + 1e-6) && (!report.undone || floats(&model) == before));
        (last, undone) = (report.loss, undone + usize::from(report.undone));
    }
    assert!(undone >= 3 && gap(&problem, &model) < 1e-2, "{undone} undone, gap {}", gap(&problem, &model));
}

#[test]
fn a_bad_interval_of_sgd_is_undone() {
    let target = upload(&gaussian(0, 1, 6), DType::F32, &device()).autodiff();
    let mut model = param(&Mat::zeros(1, 6), [1, 6], DType::F32, &device());
    let (mut optim, mut reports) = (NysSgdConfig::new().with_refresh_interval(5).init(), Vec::new());
    for step in 0..40 {
        let lr = if step < 5 { 0.1 } else { 12.0 };
        let (next, report) = optim.step(lr, model, |w| (w.val() - target.clone()).square().sum()).unwrap();
        model = next;
        reports.push(report);
    }
    assert!(
        reports[10].undone
            && reports[10].loss == reports[5].loss
            && reports[10].step_size < reports[5].step_size
    );
}

/// `w' A w / 2 - sum(w)` on one batch that stands for many.
fn quadratic_ranks(spectrum: &[f64], config: &NysSvrgConfig) -> Vec<usize> {
    let matrix = upload(&with_spectrum(1, spectrum), DType::F32, &device()).autodiff();
    let mut model = param(&Mat::zeros(1, spectrum.len()), [1, spectrum.len()], DType::F32, &device());
    let mut optim = config.clone().with_curvature_samples(1).with_refresh_interval(1).init();
    let mut epoch = || {
        let loss = |w: &burn::module::Param<Tensor<2>>, (): &()| {
            (w.val().matmul(matrix.clone()) * w.val()).sum() / 2.0 - w.val().sum()
        };
        let report;
        (model, report) = optim.epoch(1.0, model.clone(), &[((), 100_000)], loss).unwrap();
        report.rank
    };
    (0..3).map(|_| epoch()).collect()
}

#[test]
fn the_rank_follows_the_spectrum_within_the_budget() {
    let decaying: Vec<f64> = (1..=100).map(|i| 1.0 / f64::from(i)).collect();
    let config = NysSvrgConfig::new();
    assert_eq!(quadratic_ranks(&decaying, &config), [64, 100, 100]);
    assert_eq!(quadratic_ranks(&[1.0; 100], &config), [64, 8, 8]);
    assert_eq!(quadratic_ranks(&decaying, &config.with_memory_budget(2 * 4 * 100 * 20)), [20, 20, 20]);
}

#[test]
fn newton_leaves_a_saddle_and_finds_a_known_minimum() {
    // sum((w^2 - 1)^2) curves down near zero, and is least at the signs of the start.
    let start = from_rows(&[0.01, -0.2, 0.1, -0.001], 4);
    let model = param(&start, [4], DType::F64, &wide_device());
    let loss = |w: &burn::module::Param<Tensor<1>>, (): &()| (w.val().square() - 1.0).square().sum();
    let (model, report) = NysNewtonCgConfig::new().init().fit(model, &[((), 1)], 100, loss).unwrap();
    assert_eq!(report.stop, Some(Stop::Stalled));
    assert_near(&floats(&model).iter().map(|x| x.abs()).collect::<Vec<_>>(), &[1.0; 4], 1e-9, "minimum");
}

#[test]
fn svrg_takes_a_data_loader_with_a_short_last_batch() {
    let loader: Arc<dyn DataLoader<net::Batch>> = crate::learner::loader(100, 32, &device(), Some(5));
    let net = net::Net::new(&device());
    let (trained, report) =
        NysSvrgConfig::new().with_rank(4).init().fit(1.0, net.clone(), &loader, 3, net::Net::loss).unwrap();
    let whole = [(net::batch_of(&net::samples(0, 100), DType::F32, &device()), 100)];
    assert_near(&[report.loss], &[trained.score(&whole)], 1e-5, "the mean over unequal batches");
    assert!(report.epochs == 3 && report.loss < 0.6 * net.score(&whole));
}

#[test]
fn svrg_starts_over_from_weights_that_the_user_changed() {
    let problem = Problem::logistic(4, 120, 5, 0.0);
    let (data, start) = (in_batches(&problem, 40, DType::F32, &device()), zeros(5, DType::F32, &device()));
    let mut optim = NysSvrgConfig::new().init();
    optim.fit(1.0, start.clone(), &data, 3, logistic).unwrap();
    let (_, report) = optim.steps(1.0, start, &data, 1, logistic).unwrap();
    assert_near(&[report.loss], &[2f64.ln()], 1e-6, "the snapshot's loss");
}

#[test]
fn sgd_tunes_itself_on_a_large_model_at_any_scale_and_resumes_exactly() {
    let problem =
        Problem { loss: nys_linear::LinearLoss::LeastSquares, ..Problem::logistic(5, 64, 4100, 0.0) };
    for scale in [1e-3, 1e3] {
        let data =
            in_batches(&Problem { x: &problem.x * scale, ..problem.clone() }, 16, DType::F32, &device());
        let train = |optim: &mut NysSgd, model: Linear, steps: std::ops::Range<usize>| {
            steps.fold((model, Report::default()), |(model, last), step| {
                let (model, mut report) =
                    optim.step(1.0, model, |model| logistic(model, &data[step % 4].0)).unwrap();
                report.evaluations += last.evaluations;
                (model, report)
            })
        };
        let mut optim = NysSgdConfig::new().init();
        let (model, early) = train(&mut optim, zeros(4100, DType::F32, &device()), 0..45);
        let mut resumed = optim.load_record(optim.to_record().unwrap()).unwrap();
        let [(unbroken, late), (again, _)] =
            [&mut optim, &mut resumed].map(|optim| train(optim, model.clone(), 45..90));
        assert_eq!(floats(&again), floats(&unbroken));
        assert_eq!((early.evaluations.products, late.evaluations.products), (0, 8));
        assert!(late.loss < 0.1 && late.evaluations.batch < 60, "{scale}: {late:?}");
    }
}
