//! The report by parameter, and finding gradients that are not finite.

use burn::module::{Module, Param, ParamGroup};
use burn::optim::{GradientsParams, ModuleOptimizer, SgdConfig};
use burn::tensor::{DType, Tensor};
use nys_core::internal::host::reads;
use nys_optim::{Advice, NysKronReport, ParameterKind, StepPath, non_finite_gradients};

use super::{LR, cast, config, kernels, random, rms, structured, updates};
use crate::support::{assert_near, host, wide_device};

#[derive(Module, Debug)]
struct Parts {
    noisy: Param<Tensor<2>>,
    steady: Param<Tensor<2>>,
    table: Param<Tensor<2>>,
    bias: Param<Tensor<1>>,
}

impl Parts {
    fn new() -> Self {
        let matrix = |seed| Param::from_tensor(random(seed, [48, 40]).autodiff());
        Self {
            noisy: matrix(1),
            steady: matrix(2),
            table: matrix(3),
            bias: Param::from_tensor(random(4, [9]).autodiff()),
        }
    }

    /// The bias's gradient is multiplied by `scale`.
    fn grads(&self, step: usize, scale: f64) -> GradientsParams {
        let (mut grads, row) = (GradientsParams::new(), step % 48);
        grads.register(
            self.noisy.id,
            random(step, [48, 2]).matmul(random(99, [2, 40])) * 0.1 + structured(step),
        );
        grads.register(self.steady.id, random(0, [48, 40]));
        grads.register(
            self.table.id,
            random(0, [48, 40]).zeros_like().slice_assign([row..row + 1, 0..40], random(step, [1, 40])),
        );
        grads.register(self.bias.id, random(step, [9]) * scale);
        grads
    }

    fn values(&self) -> [Vec<f64>; 4] {
        [host(self.noisy.val()), host(self.steady.val()), host(self.table.val()), host(self.bias.val())]
    }
}

/// The model before and after the last of `steps`. The bias's third gradient is NaN.
fn train(optim: &mut ModuleOptimizer, steps: usize) -> [Parts; 2] {
    (0..steps).fold([(); 2].map(|()| Parts::new()), |[_, model], step| {
        let grads = model.grads(step, if step == 2 { f64::NAN } else { 1.0 });
        [model.clone(), optim.step(LR, model, grads)]
    })
}

#[test]
fn the_report_tells_what_the_last_step_did() {
    let mut optim = config().init();
    let [before, after] = train(&mut optim, 40);
    let report = NysKronReport::new(&optim, &after).unwrap();
    let rows: Vec<_> = report
        .parameters
        .iter()
        .map(|row| {
            (
                row.path.as_str(),
                row.kind,
                row.tracked_rank.zip(row.sketch_rank),
                row.figures.ignored_gradients,
            )
        })
        .collect();
    let (matrix, ranks) = (ParameterKind::Matrix, Some((8, 16)));
    assert_eq!(
        rows,
        [
            ("noisy", matrix, ranks, 0),
            ("steady", matrix, ranks, 0),
            ("table", ParameterKind::Table, None, 0),
            ("bias", ParameterKind::Vector, None, 1)
        ]
    );

    for ((row, before), after) in report.parameters.iter().zip(before.values()).zip(after.values()) {
        let change: Vec<f64> = after.iter().zip(before).map(|(after, before)| after - before).collect();
        // A matrix's size is taken before the limits on its entries.
        let expected = if row.kind == matrix { 1.0..1.5 } else { 0.999..1.001 };
        let ratio = row.figures.update_size.unwrap() / (rms(&change) / rms(&after));
        assert!(expected.contains(&ratio), "{}: {ratio}", row.path);
    }
    let [noisy, steady, table, bias] = [0, 1, 2, 3].map(|index| report.parameters[index].figures);
    assert!(
        noisy.plain_share < 0.1 && steady.plain_share == 1.0 && (0.05..1.0).contains(&noisy.cut_share),
        "{report}"
    );
    assert_eq!(report.total.plain_share, (noisy.plain_share + steady.plain_share) / 2.0);
    // Adam's two moments and the count of ignored gradients; a table has its rows' activity and its rate too.
    assert_eq!((bias.state_bytes, table.state_bytes), (4 * (2 * 9 + 1), 4 * (2 * 48 * 40 + 1 + 48 + 1)));
    assert_eq!(
        report.total.state_bytes,
        noisy.state_bytes + steady.state_bytes + table.state_bytes + bias.state_bytes
    );

    assert_eq!(serde_json::to_value(&report).unwrap()["parameters"][3]["kind"], "vector");
    let text = report.to_string();
    assert!(text.lines().count() == 6 && text.lines().nth(1).unwrap().contains("48 x 40"), "{text}");
    let resumed = config().init().load_record(optim.to_record());
    assert_eq!(NysKronReport::new(&resumed, &after).unwrap(), report);
}

#[test]
fn a_report_leaves_out_other_optimizers_and_refuses_other_models() {
    let sgd = || SgdConfig::new().init();
    let mut mixed = sgd().with_group(ParamGroup::from_predicate("noisy"), config().build().unwrap(), None);
    let [_, model] = train(&mut mixed, 2);
    assert_eq!(NysKronReport::new(&mixed, &model).unwrap().parameters.len(), 1);
    assert!(NysKronReport::new(&mixed, &Parts::new()).unwrap_err().to_string().contains("another model"));
    assert_eq!(NysKronReport::new(&config().init(), &model).unwrap().parameters, []);

    let mut adamw = burn::optim::AdamWConfig::new().init();
    let [_, model] = train(&mut adamw, 1);
    assert!(NysKronReport::new(&adamw, &model).unwrap_err().to_string().contains("not written by NysKron"));
}

#[test]
fn gradients_that_are_not_finite_are_named_in_one_wait() {
    let model = Parts::new();
    for (scale, expected) in [(1.0, &[][..]), (1e30, &[]), (f64::NAN, &["bias"]), (f64::INFINITY, &["bias"])]
    {
        let (grads, before) = (model.grads(0, scale), reads());
        assert_eq!(non_finite_gradients(&grads, &model).unwrap(), expected);
        assert_eq!(reads() - before, 1);
    }
}

#[test]
fn a_gradient_whose_squares_overflow_is_logged_as_that() {
    crate::support::alone(|| {
        let lines = crate::support::warnings_of(|| {
            drop(updates(&config(), (0..2).map(|step| structured(step) * 1e25)))
        });
        assert!(!lines.is_empty() && lines.iter().all(|line| line.contains("squares overflow")), "{lines:?}");
    });
}

#[test]
fn each_parameters_path_is_reported_and_a_fallback_is_logged_once() {
    crate::support::alone(|| {
        let wide = |seed| {
            Param::from_tensor(Tensor::<2>::from_data(random(seed, [6, 5]).into_data(), &wide_device()))
        };
        let mut model = cast(vec![wide(0), wide(1)], DType::F64);
        model.push(Param::from_tensor(random(2, [6, 5]).autodiff()));
        let mut optim = config().init();
        let lines = crate::support::warnings_of(|| {
            for _ in 0..3 {
                let mut grads = GradientsParams::new();
                model.iter().for_each(|param| grads.register(param.id, param.val().inner()));
                model = optim.step(LR, model.clone(), grads);
            }
        });
        assert!(
            lines.len() == 1 && lines[0].contains("tensor operations") && lines[0].contains("F64"),
            "{lines:?}"
        );

        let report = NysKronReport::new(&optim, &model).unwrap();
        let paths: Vec<_> = report.parameters.iter().map(|row| row.runs_on).collect();
        assert_eq!(paths, [StepPath::TensorOperations, StepPath::TensorOperations, kernels()].map(Some));
        assert_eq!(report.to_string().matches("tensor operations").count(), 2);
    });
}

/// The report after 150 steps of regression on fresh batches, with the learning rate of each step.
fn regression_report(learning_rate: impl Fn(usize) -> f64) -> NysKronReport {
    let (mut weights, mut optim) = (Param::from_tensor(random(0, [24, 20]).autodiff()), config().init());
    for step in 0..150 {
        let inputs = random(100 + step, [32, 24]);
        let errors =
            inputs.clone().matmul(weights.val().inner() - random(1, [24, 20])) + random(500 + step, [32, 20]);
        let mut grads = GradientsParams::new();
        grads.register(weights.id, inputs.transpose().matmul(errors));
        weights = optim.step(learning_rate(step), weights, grads);
    }
    NysKronReport::new(&optim, &weights).unwrap()
}

#[test]
fn a_learning_rate_that_is_far_too_low_is_flagged_but_not_the_end_of_a_schedule() {
    let low = regression_report(|_| 1e-3);
    assert!(matches!(low.advice[..], [Advice::LowLearningRate { persistence: 0.9..=1.0 }]), "{low}");
    assert!(low.to_string().contains("far too low"));
    assert_eq!(regression_report(|_| 0.1).advice, []);
    let decayed = regression_report(|step| if step < 10 { 0.01 } else { 1e-3 });
    assert!(decayed.total.persistence > Some(0.9) && decayed.advice.is_empty(), "{decayed}");
}

#[test]
fn a_layer_that_hardly_moves_and_a_model_of_tables_are_flagged() {
    let advice = |model: Parts| {
        let mut optim = config().init();
        let model = (0..40).fold(model, |model, step| optim.step(LR, model.clone(), model.grads(step, 1.0)));
        NysKronReport::new(&optim, &model).unwrap().advice
    };
    assert_eq!(advice(Parts::new()), []);
    let huge = Param::from_tensor((random(2, [48, 40]) * 1e4).autodiff());
    let found = advice(Parts { steady: huge, ..Parts::new() });
    assert!(
        matches!(&found[..], [Advice::HardlyMoves { path, share: ..0.01 }] if path == "steady"),
        "{found:?}"
    );

    let mut optim = SgdConfig::new().init();
    for name in ["noisy", "table", "bias"] {
        optim = optim.with_group(ParamGroup::from_predicate(name), config().build().unwrap(), None);
    }
    let [_, model] = train(&mut optim, 40);
    let share = f64::from(48 * 40 + 9) / f64::from(2 * 48 * 40 + 9);
    assert_eq!(NysKronReport::new(&optim, &model).unwrap().advice, [Advice::MostlyAdam { share }]);
}

#[test]
fn vectors_share_one_row() {
    let mut model: Vec<_> = (0..5).map(|seed| Param::from_tensor(random(seed, [9]).autodiff())).collect();
    let (mut optim, mut grads) = (config().init(), GradientsParams::new());
    model.iter().for_each(|vector| grads.register(vector.id, vector.val().inner()));
    model = optim.step(LR, model, grads);
    let report = NysKronReport::new(&optim, &model).unwrap();
    assert_eq!((report.parameters.len(), report.vectors), (5, report.total));
    let first_words: Vec<String> = report.to_string().lines().take(3).map(|line| line[..11].into()).collect();
    assert_eq!(first_words, ["parameter  ", "vectors (5)", "all        "]);
}

#[test]
fn a_frozen_parameter_shows_no_update() {
    let mut optim = config().init();
    let [_, mut model] = train(&mut optim, 5);
    model.noisy = model.noisy.set_require_grad(false);
    let report = NysKronReport::new(&optim, &model).unwrap();
    let moves: Vec<bool> = report.parameters.iter().map(|row| row.figures.update_size.is_some()).collect();
    assert_eq!(moves, [false, true, true, true]);
}

mod every_backend {
    use super::*;

    #[test]
    fn huge_finite_gradients_take_their_usual_steps() {
        // Gradients of one norm are all scaled down alike.
        let grad = |step| structured(step) / structured(step).square().sum().sqrt().unsqueeze();
        let config = config().with_epsilon(0.0);
        let usual = updates(&config, (0..6).map(grad)).0.concat();
        assert_near(&updates(&config, (0..6).map(|step| grad(step) * 1e18)).0.concat(), &usual, 2e-3, "f32");
        let wide = |step| grad(step).to_device(&wide_device().inner()).cast(DType::F64) * 1e100;
        assert_near(&updates(&config, (0..6).map(wide)).0.concat(), &usual, 2e-3, "f64");

        let vector = |scale: f64| {
            updates(&config, (0..6).map(|step| grad(step).reshape([48 * 40]) * scale)).0.concat()
        };
        assert_near(&vector(1e18), &vector(1.0), 1e-4, "a vector");
    }
}
