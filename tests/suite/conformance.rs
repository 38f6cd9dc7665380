//! What every optimizer promises, on models with awkward parts.

use std::cell::Cell;

use burn::module::{Lora, Module, ModuleMapper, ModuleVisitor, Param, ParamId};
use burn::nn::loss::CrossEntropyLossConfig;
use burn::tensor::{DType, Tensor};
use nys_optim::*;

use crate::support::net::*;
use crate::support::trainer::*;
use crate::support::{assert_near, device, half_device, host, repeat_tolerance, wide_device};

fn data() -> Vec<(Batch, usize)> {
    batches(&[32, 32, 32], &device())
}

fn layer(seed: u64) -> burn::nn::Linear {
    linear(seed, HIDDEN, HIDDEN, DType::F32, &device())
}

#[test]
fn every_optimizer_learns_in_f32_and_f64() {
    for (dtype, device) in [(DType::F32, device()), (DType::F64, wide_device())] {
        let data: Vec<_> = (0..3).map(|seed| (batch_of(&samples(seed, 32), dtype, &device), 32)).collect();
        for kind in ALL {
            let net = Net { relu: true, ..Net::of(dtype, &device) };
            let trained = Trainer::new(kind).train(net.clone(), &data, 18);
            assert!(trained.score(&data) < 0.5 * net.score(&data), "{kind:?}: {}", trained.score(&data));
            assert_eq!(trained.head.weight.dtype(), dtype);
        }
    }
}

#[test]
fn frozen_layers_stay_bit_identical_also_when_frozen_in_mid_run() {
    for kind in ALL {
        let (mut trainer, mut net) = (Trainer::new(kind), Net::new(&device()));
        net.middle.push(layer(5).freeze());
        let always = floats(&net.middle);
        net = trainer.train(net, &data(), 2);
        net.first = net.first.freeze();
        let (later, head) = (floats(&net.first), floats(&net.head));
        net = trainer.train(net, &data(), 1);
        assert_eq!(trainer.report.warning, CLOSURE.contains(&kind).then_some(Warning::Restarted));
        net = trainer.train(net, &data(), 4);
        assert_eq!((floats(&net.middle), floats(&net.first)), (always, later.clone()), "{kind:?}");
        assert_ne!(floats(&net.head), head, "{kind:?}");
        net.first = net.first.unfreeze();
        assert_ne!(floats(&trainer.train(net, &data(), 2).first), later, "{kind:?}");
    }
}

#[test]
fn unused_parameters_count_as_zero_gradient() {
    for kind in ALL {
        let net = Net { spare: Some(layer(6)), ..Net::new(&device()) };
        let before = floats(&net.spare);
        let never = Trainer::new(kind).train(net.clone(), &data(), 4);
        // Only Newton-CG has an l2 penalty here. The sketch's noise may leak a little into the others.
        assert_near(&floats(&never.spare), &before, if kind == Kind::NewtonCg { 0.5 } else { 1e-4 }, kind);
        let mixed = batches(&[32, 31, 32], &device());
        let sometimes = Trainer::new(kind).train(net.clone(), &mixed, 9);
        assert!(
            sometimes.score(&mixed) < 0.8 * net.score(&mixed) && floats(&sometimes.spare) != before,
            "{kind:?}"
        );
    }
}

#[test]
fn tied_weights_count_once_and_stay_tied() {
    let shared = layer(7);
    let tied = Net { middle: vec![shared.clone(), shared.clone()], ..Net::new(&device()) };
    let single = Net { middle: vec![shared], ..tied.clone() };
    let twice = |net: &Net, x| Net { middle: vec![net.middle[0].clone(); 2], ..net.clone() }.logits(x);
    for kind in CLOSURE {
        // Forking makes two leaves of one tied parameter, as loading a record does.
        let found = Trainer::new(kind).train(tied.clone().fork(&device()), &data(), 4);
        let mut trainer = Trainer::new(kind);
        let expected = (0..4).fold(single.clone(), |net, _| trainer.step(net, &data(), twice).unwrap());
        assert_eq!(floats(&found.middle[0]), floats(&found.middle[1]), "{kind:?}");
        assert_near(&floats(&found.middle[0]), &floats(&expected.middle[0]), 1e-4, kind);
        assert_ne!(floats(&found.middle[0]), floats(&tied.middle[0]));
    }
    let found = Trainer::new(Kind::Preconditioner).train(tied.clone(), &data(), 4);
    assert!(
        floats(&found.middle[0]) == floats(&found.middle[1]) && found.score(&data()) < tied.score(&data())
    );
    let dim = ModuleCurvature::new(&tied, |net| net.loss(&data()[0].0)).unwrap().space().dim();
    assert_eq!(dim, single.num_params());
}

#[test]
fn lora_trains_its_adapters_alone() {
    for kind in ALL {
        let net = Net::new(&device()).freeze().apply_lora(Lora::new(3, 6.0));
        let trained = Trainer::new(kind).train(net.clone(), &data(), 12);
        assert_eq!(host(trained.first.weight.base()), host(net.first.weight.base()), "{kind:?}");
        assert!(trained.first.weight.adapter().is_some());
        assert!(trained.score(&data()) < 0.8 * net.score(&data()), "{kind:?}");
    }
}

#[test]
fn batch_norm_statistics_move_exactly_once_a_step() {
    let data = batches(&[32], &device());
    // Newton-CG settles them instead, which `everyday` tests.
    for kind in ALL.into_iter().filter(|&kind| kind != Kind::NewtonCg) {
        let (mut trainer, mut net) = (Trainer::new(kind), Net::new(&device()).with_norm(&device()));
        for step in 0..6 {
            let once = net.clone().train();
            once.logits(data[0].0.0.clone());
            net = trainer.train(net, &data, 1);
            // Scale and shift come first, then the two statistics.
            assert_near(
                &floats(&net.norm)[2 * HIDDEN..],
                &floats(&once.norm)[2 * HIDDEN..],
                1e-6,
                (kind, step),
            );
        }
    }
}

#[test]
fn flags_ids_and_checkpointing_survive_a_step() {
    #[derive(Default, Debug, PartialEq)]
    struct Flags(Vec<(ParamId, String)>);
    impl ModuleVisitor for Flags {
        fn visit_float<const D: usize>(&mut self, param: &Param<Tensor<D>>) {
            self.0.push((
                param.id,
                format!("{} {:?}", param.is_require_grad(), param.gradient_checkpointing_strategy()),
            ));
        }

        fn visit_flag(&mut self, flag: &Param<burn::module::Flag>) {
            self.0.push((flag.id, flag.val().to_string()));
        }
    }
    struct Checkpointed;
    impl ModuleMapper for Checkpointed {
        fn map_float<const D: usize>(&mut self, param: Param<Tensor<D>>) -> Param<Tensor<D>> {
            param.map(|tensor| {
                Tensor::from_data(tensor.to_data(), &device().gradient_checkpointing())
                    .set_require_grad(tensor.is_require_grad())
            })
        }
    }
    let flags = |net: &Net| {
        let mut flags = Flags::default();
        net.visit(&mut flags);
        flags
    };
    let device = device().gradient_checkpointing();
    let data: Vec<_> = data()
        .into_iter()
        .map(|((x, y), n)| {
            ((Tensor::from_data(x.to_data(), &device), Tensor::from_data(y.to_data(), &device)), n)
        })
        .collect();
    for kind in ALL {
        let mut net = Net::new(&device).with_norm(&device).with_dropout(0.5).map(&mut Checkpointed);
        net.dropout = net.dropout.freeze();
        let before = flags(&net);
        assert!(
            format!("{before:?}").contains("true Some(Balanced)")
                && format!("{before:?}").contains("disabled")
        );
        assert_eq!(flags(&Trainer::new(kind).train(net, &data, 2)), before, "{kind:?}");
    }
}

#[test]
fn no_gradient_at_all_is_an_error() {
    for kind in WHOLE_MODEL {
        let net = Net::new(&device());
        let ignoring = Trainer::new(kind).step(net.clone(), &data(), |_, x| net.logits(x)).unwrap_err().1;
        assert!(
            matches!(ignoring, Error::NoGradient(_)) && ignoring.to_string().contains("captured model"),
            "{ignoring}"
        );
        let detached =
            Trainer::new(kind).step(net.clone(), &data(), |net, x| net.logits(x).detach()).unwrap_err().1;
        assert!(matches!(detached, Error::NoGradient(_)), "{kind:?}");
        for untrainable in [net.clone().freeze(), net.valid()] {
            let error = Trainer::new(kind).step(untrainable, &data(), Net::logits).unwrap_err().1;
            assert!(error.to_string().contains("autodiff"), "{error}");
        }
    }
}

#[test]
fn a_closure_that_is_not_deterministic_is_diagnosed() {
    for kind in WHOLE_MODEL {
        let calls = Cell::new(0.0);
        let drifting = |net: &Net, x| net.logits(x) * (1.0 + 0.1 * calls.replace(calls.get() + 1.0));
        let error = Trainer::new(kind).step(Net::new(&device()), &data(), drifting).unwrap_err().1;
        assert!(matches!(error, Error::NotDeterministic { .. }), "{kind:?}: {error}");
    }
}

fn wide_relu_net() -> Net {
    let wide = |seed, inputs, outputs| linear(seed, inputs, outputs, DType::F32, &device());
    Net {
        first: wide(1, INPUTS, 48),
        middle: vec![wide(2, 48, 48)],
        head: wide(3, 48, CLASSES),
        relu: true,
        ..Net::new(&device())
    }
}

/// A step of `NysSgd` on a plain loss, whose curvature is the Hessian. It must lower the loss.
fn step_by_the_hessian(net: Net, batch: &Batch) -> Report {
    let plain = |net: &Net| {
        CrossEntropyLossConfig::new().init(&device()).forward(net.logits(batch.0.clone()), batch.1.clone())
    };
    let (after, report) = NysSgdConfig::new().with_rank(8).init().step(1.0, net, plain).unwrap();
    assert!(after.loss(batch).value().unwrap() < report.loss);
    report
}

#[test]
fn kinks_that_spoil_the_hessian_are_diagnosed_and_training_goes_on() {
    // With biases of nearly zero, a sample of padding sits on a kink of every unit. So any step crosses them.
    let mut net = wide_relu_net();
    net.first.bias = net.first.bias.map(|bias| bias.map(|bias| (bias * 1e-9).detach().require_grad()));
    let (x, labels) = batches(&[64], &device()).remove(0).0;
    let batch = (x.slice_fill([0..4, 0..INPUTS], 0.0), labels);
    assert!(step_by_the_hessian(net, &batch).warning.unwrap().to_string().contains("Gauss-Newton"));
}

#[test]
fn many_samples_average_the_kinks_out_whatever_the_rounding() {
    // Here one very short step misses the kinks by luck, on some backends. Its sketch would lose two directions.
    let batch = batches(&[4096], &device()).remove(0).0;
    let report = step_by_the_hessian(wide_relu_net(), &batch);
    assert_eq!((report.rank, report.warning), (8, None));
    let by_gauss_newton =
        NysSgdConfig::new().with_rank(8).init().step(1.0, wide_relu_net(), |net| net.loss(&batch));
    assert_eq!(by_gauss_newton.unwrap().1.warning, None);
}

#[test]
fn a_nan_or_infinity_from_any_call_is_stepped_around_or_leaves_all_as_it_was() {
    let data = batches(&[16, 16], &device());
    for kind in CLOSURE {
        let mut trainer = Trainer::new(kind);
        // The next step refreshes the sketch.
        let net = trainer.train(
            Net::new(&device()).with_norm(&device()),
            &data,
            if kind == Kind::Sgd { 5 } else { 2 },
        );
        let (before, state, calls) = (floats(&net), trainer.state(), Cell::new(0));
        let counted = |net: &Net, x| {
            calls.set(calls.get() + 1);
            net.logits(x)
        };
        let mut unbroken = trainer.clone();
        let expected = floats(&unbroken.step(net.clone(), &data, counted).unwrap());
        assert!(unbroken.report.refreshed);
        let (total, mut recoveries) = (calls.get(), 0);
        for broken in (1..=total).filter(|call| call % 5 == 0 || *call < 4 || total - call < 4) {
            calls.set(0);
            let poison = if broken % 2 == 0 { f32::NAN } else { f32::INFINITY };
            let poisoned = |net: &Net, x: Tensor<2>| {
                counted(net, if calls.get() + 1 == broken { x * poison } else { x })
            };
            let mut trainer = trainer.clone();
            match trainer.step(net.clone(), &data, poisoned) {
                Ok(stepped) => {
                    assert!(floats(&stepped).iter().all(|x| x.is_finite()), "{kind:?}, call {broken}");
                    recoveries += 1;
                }
                Err(failure) => {
                    assert!(
                        matches!(failure.1, Error::NonFinite(_)),
                        "{kind:?}, call {broken}: {}",
                        failure.1
                    );
                    assert!(
                        floats(&failure.0) == before && trainer.state() == state,
                        "{kind:?}, call {broken}"
                    );
                }
            }
        }
        assert!(recoveries > 0, "{kind:?}");
        // From any call on, as with bad data, it is an error.
        for first in [1, total / 2] {
            calls.set(0);
            let poisoned = |net: &Net, x: Tensor<2>| {
                counted(net, if calls.get() + 1 >= first { x * f32::NAN } else { x })
            };
            let (returned, error) = *trainer.step(net.clone(), &data, poisoned).unwrap_err();
            assert!(matches!(error, Error::NonFinite(_)), "{kind:?}, from call {first}: {error}");
            assert!(floats(&returned) == before && trainer.state() == state, "{kind:?}, from call {first}");
        }
        assert_near(&floats(&trainer.train(net, &data, 1)), &expected, repeat_tolerance(), kind);
    }
}

#[test]
fn a_finite_loss_with_an_infinite_gradient_is_reported() {
    for kind in WHOLE_MODEL {
        let mut trainer = Trainer::new(kind);
        let net = trainer.train(Net::new(&device()), &data(), 1);
        let steep = |net: &Net, x| {
            let weight = net.head.weight.val().slice([0..1, 0..1]);
            net.logits(x) * ((weight.clone() - weight.detach()) * 1e30 * 1e30 + 1.0)
        };
        assert!(matches!(trainer.step(net, &data(), steep).unwrap_err().1, Error::NonFinite(_)), "{kind:?}");
    }
}

#[test]
fn stepping_long_after_convergence_stays_finite() {
    // Four samples are soon fitted, and then the loss and its curvature run to zero.
    let data = batches(&[4], &device());
    for kind in ALL {
        let net =
            Trainer::new(kind).train(Net::new(&device()), &data, if kind == Kind::Kron { 400 } else { 120 });
        assert!(
            floats(&net).iter().all(|x| x.is_finite()) && net.score(&data) < 0.02,
            "{kind:?}: {}",
            net.score(&data)
        );
    }
}

#[test]
fn half_precision_gets_an_error_that_says_what_to_do() {
    for (kind, dtype) in WHOLE_MODEL.into_iter().zip([DType::F16, DType::BF16].into_iter().cycle()) {
        let net = crate::kron::cast(Net::new(&half_device(dtype)), dtype);
        let error =
            Trainer::new(kind).step(net, &batches(&[8], &half_device(dtype)), Net::logits).unwrap_err().1;
        assert!(matches!(error, Error::Precision(_)) && error.to_string().contains("NysKron"), "{error}");
    }
}

#[test]
fn an_invalid_setting_is_named_and_the_model_comes_back() {
    let (net, batch) = (Net::new(&device()), data().remove(0).0);
    let sgd = NysSgdConfig::new;
    for (name, lr, config) in [
        ("damping", 1.0, sgd().with_damping(0.0)),
        ("damping", 1.0, sgd().with_damping(f64::NAN)),
        ("rank", 1.0, sgd().with_rank(0)),
        ("vectors", 1.0, sgd().with_rank(3).with_vectors(2)),
        ("l2", 1.0, sgd().with_l2(-1.0)),
        ("momentum", 1.0, sgd().with_momentum(1.0)),
        ("refresh_interval", 1.0, sgd().with_refresh_interval(0)),
        ("lr", f64::NAN, sgd()),
    ] {
        let failure = config.init().step(lr, net.clone(), |net| net.loss(&batch)).unwrap_err();
        assert!(matches!(failure.error, Error::InvalidSetting { field, .. } if field == name), "{failure}");
        assert_eq!(floats(&failure.into_model()), floats(&net));
    }
    let field = |result: Result<()>| result.unwrap_err().to_string().split('`').nth(1).unwrap().to_string();
    assert_eq!(field(NysSvrgConfig::new().with_epoch_steps(0).validate()), "epoch_steps");
    assert_eq!(field(NysNewtonCgConfig::new().with_tolerance(-1.0).validate()), "tolerance");
    assert_eq!(field(NysPreconditionerConfig::new().with_damping(-1.0).validate()), "damping");
    assert_eq!(field(NysKronConfig::new().with_rank(0).try_init().map(drop)), "rank");
    let empty = NysSvrgConfig::new().init().epoch(1.0, net, &Vec::new(), Net::loss).unwrap_err();
    assert!(matches!(empty.error, Error::Data(_)));
}

#[test]
fn a_rank_over_the_memory_budget_is_refused_before_any_work() {
    let net = Net::new(&device());
    let needed = 2 * 10 * 4 * net.num_params() as u64;
    let mut optim = NysSgdConfig::new().with_rank(10).with_memory_budget(needed - 1).init();
    let failure = optim.step(1.0, net, |_| -> Loss { panic!("the closure ran") }).unwrap_err();
    assert_eq!(failure.error, Error::OverBudget { rank: 10, needed, budget: needed - 1 });
    assert!(failure.to_string().contains(&needed.to_string()));
}

#[test]
fn a_refresh_after_freezing_reports_its_restart() {
    let (mut preconditioner, batch) =
        (NysPreconditionerConfig::new().with_rank(2).init(), data().remove(0).0);
    let mut refresh = |net: &Net| {
        preconditioner
            .refresh(net, ModuleCurvature::new(net, |net| net.loss(&batch)).unwrap())
            .unwrap()
            .warning
    };
    let net = Net::new(&device());
    assert_eq!(refresh(&net), None);
    assert_eq!(refresh(&Net { first: net.first.clone().freeze(), ..net }), Some(Warning::Restarted));
}

#[test]
fn optimizers_can_cross_threads() {
    fn shareable<T: Send + Sync + Clone>(_: T) {}
    fn sendable<T: Send + Sync>() {}
    sendable::<(Loss, StepError<Net>, NysKron, NysKronState, Sketch, NysLearner<Net, Batch, ()>)>();
    sendable::<(nys_linear::Fit, nys_linear::Dataset, nys_linear::LinearObjective, nys_linear::Error)>();
    shareable((NysSgdConfig::new().init(), NysSvrgConfig::new().init(), NysNewtonCgConfig::new().init()));
    let error = std::thread::spawn(|| {
        NysPreconditionerConfig::new().init().apply(&Net::new(&device()), Default::default())
    });
    assert!(error.join().unwrap().unwrap_err().to_string().contains("refresh"));
}
