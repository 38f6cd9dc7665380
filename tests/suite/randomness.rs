//! Dropout, other noise, and the random stream that all threads share. Each test has a process of its own.

use std::cell::RefCell;
use std::collections::HashSet;
use std::sync::atomic::{AtomicBool, Ordering};

use burn::module::{Module, Param};
use burn::nn::{Dropout, DropoutConfig, Linear};
use burn::tensor::{DType, Distribution, Tensor};
use nys_optim::*;

use crate::support::dense::*;
use crate::support::net::*;
use crate::support::trainer::*;
use crate::support::{alone, assert_near, device, host};

fn data() -> Vec<(Batch, usize)> {
    batches(&[32, 32, 32], &device())
}

fn draw() -> String {
    format!("{:?}", host(Tensor::<1>::random([2], Distribution::Default, &device())))
}

#[test]
fn a_loss_that_draws_nothing_leaves_the_stream_alone() {
    alone(|| {
        device().seed(3);
        let expected = draw();
        for kind in WHOLE_MODEL {
            device().seed(3);
            Trainer::new(kind).train(Net::new(&device()).with_dropout(0.0).with_norm(&device()), &data(), 6);
            assert_eq!(draw(), expected, "{kind:?}");
        }
    });
}

#[test]
fn dropout_trains_beside_a_thread_that_draws_and_repeats_none_of_its_numbers() {
    alone(|| {
        for kind in WHOLE_MODEL {
            let (done, start) = (AtomicBool::new(false), Net::new(&device()).with_dropout(0.2));
            let (trained, drawn) = std::thread::scope(|scope| {
                let next = || {
                    std::thread::sleep(std::time::Duration::from_micros(50));
                    (!done.load(Ordering::Relaxed)).then(draw)
                };
                let drawing = scope.spawn(move || std::iter::from_fn(next).collect::<Vec<_>>());
                let mut trainer = Trainer::new(kind);
                let trained =
                    (0..12).try_fold(start.clone(), |net, _| trainer.step(net, &data(), Net::logits));
                done.store(true, Ordering::Relaxed);
                (trained.map_err(|failure| failure.1).unwrap(), drawing.join().unwrap())
            });
            assert!(trained.score(&data()) < 0.9 * start.score(&data()), "{kind:?}");
            assert_eq!(drawn.iter().collect::<HashSet<_>>().len(), drawn.len(), "{kind:?}");
        }
    });
}

#[test]
fn dropout_trains_and_the_users_random_stream_goes_on() {
    alone(|| {
        for kind in ALL {
            let run = |seed: u64| {
                device().seed(seed);
                let (mut net, mut draws) = (Net::new(&device()).with_dropout(0.2), Vec::new());
                // A new optimizer with the same seed must not start the stream over.
                for mut trainer in [Trainer::new(kind), Trainer::new(kind)] {
                    for _ in 0..7 {
                        net = trainer.train(net, &data(), 1);
                        draws.push(draw());
                    }
                }
                assert!(net.score(&data()) < 0.7 * Net::new(&device()).score(&data()), "{kind:?}");
                (floats(&net), draws)
            };
            let (first, again, other) = (run(1), run(1), run(2));
            assert_eq!(first, again, "{kind:?}");
            assert_ne!(first.0, other.0, "{kind:?}");
            assert_eq!(first.1.iter().chain(&other.1).collect::<HashSet<_>>().len(), 28, "{kind:?}");
        }
    });
}

#[test]
fn every_step_learns_with_dropout_and_no_mask_comes_twice() {
    alone(|| {
        for kind in CLOSURE {
            let (mut trainer, mut net) = (Trainer::new(kind), Net::new(&device()).with_dropout(0.5));
            let masks = RefCell::new(Vec::new());
            let noted = |net: &Net, x: Tensor<2>| {
                let mask = host(net.dropout.as_ref().unwrap().forward(x.ones_like()));
                masks.borrow_mut().extend(mask.contains(&0.0).then(|| format!("{mask:?}")));
                net.logits(x)
            };
            for step in 0..6 {
                let before = masks.borrow().len();
                net = trainer.step(net, &data(), noted).map_err(|failure| failure.1).unwrap();
                assert!(masks.borrow().len() > before, "{kind:?}, step {step}");
            }
            let masks = masks.into_inner();
            assert_eq!(masks.iter().collect::<HashSet<_>>().len(), masks.len(), "{kind:?}");
        }
    });
}

#[derive(Module, Debug)]
struct Dropped {
    dropout: Dropout,
    linear: Linear,
}

#[test]
fn dropout_regularises_as_its_closed_form_says() {
    alone(|| {
        // Dropping half of the inputs of a regression adds each column's sum of squares to the diagonal.
        let (x, truth) = (gaussian(0, 4096, 3), from_rows(&[2.0, -1.0, 0.5], 1));
        let gram = x.transpose() * &x;
        let sums: Vec<f64> = (0..3).map(|at| gram[(at, at)]).collect();
        let expected = entries(&solve(&(&gram + diagonal(&sums)), &(&gram * &truth)));
        let tensors = [&x, &(&x * &truth)].map(|matrix| upload(matrix, DType::F32, &device()).autodiff());
        let batch = |at: usize| (tensors.clone().map(|tensor| tensor.narrow(0, 1024 * at, 1024)), 1024);
        let data: Vec<_> = (0..4).map(batch).collect();
        let loss = |model: &Dropped, [x, y]: &[Tensor<2>; 2]| {
            Loss::squared_error(model.linear.forward(model.dropout.forward(x.clone())), y.clone())
        };
        device().seed(0);
        // From 0.7 and from 1, the loss without dropout rises on the way.
        for start in [0.0, 0.7, 1.0, 3.0] {
            let weight =
                Param::from_tensor(upload(&truth, DType::F32, &device()).mul_scalar(start).autodiff());
            let model =
                Dropped { dropout: DropoutConfig::new(0.5).init(), linear: Linear { weight, bias: None } };
            let (by_newton, _) = NysNewtonCgConfig::new().init().fit(model.clone(), &data, 12, loss).unwrap();
            let (by_svrg, _) = NysSvrgConfig::new().init().fit(1.0, model, &data, 12, loss).unwrap();
            assert_near(&floats(&by_newton), &expected, 0.15, ("Newton-CG", start));
            assert_near(&floats(&by_svrg), &expected, 0.15, ("SVRG", start));
        }
    });
}

#[test]
fn svrg_keeps_its_step_when_dropout_is_all_that_moves_the_loss() {
    alone(|| {
        device().seed(0);
        let (mut net, mut optim) = (Net::new(&device()).with_dropout(0.3), NysSvrgConfig::new().init());
        let (data, mut reports) = (batches(&[32; 8], &device()), Vec::new());
        for _ in 0..30 {
            let report;
            (net, report) = optim.epoch(1.0, net, &data, Net::loss).unwrap();
            reports.push(report);
        }
        assert!(reports.iter().filter(|report| report.undone).count() <= 3, "{reports:?}");
        // Outside the sketch, the gradient is multiplied by this.
        let rate = |report: &Report| report.step_size / report.damping;
        assert!(rate(&reports[29]) > 0.1 * rate(&reports[0]), "{reports:?}");
        // What it reports is the loss with dropout.
        let with_dropout = |(batch, _): &(Batch, usize)| net.loss(batch).value().unwrap();
        let expected = data.iter().cycle().take(40).map(with_dropout).sum::<f64>() / 40.0;
        let found = reports[26..].iter().map(|report| report.loss).sum::<f64>() / 4.0;
        assert!(
            (found - expected).abs() < 0.5 * (expected - net.score(&data)),
            "{found}, and not {expected}"
        );
    });
}

#[test]
fn noise_that_the_closure_draws_is_the_same_in_calls_that_are_compared() {
    alone(|| {
        let noisy = |net: &Net, x: Tensor<2>| net.logits(x.random_like(Distribution::Normal(0.0, 0.2)) + x);
        for kind in WHOLE_MODEL {
            let (mut trainer, start) = (Trainer::new(kind), Net::new(&device()));
            let trained = (0..12).try_fold(start.clone(), |net, _| trainer.step(net, &data(), noisy));
            let trained = trained.map_err(|failure| failure.1).unwrap();
            assert!(
                trained.score(&data()) < 0.7 * start.score(&data()) && trainer.report.warning.is_none(),
                "{kind:?}"
            );
        }
    });
}
