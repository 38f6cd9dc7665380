//! From Burn's Adam and AdamW to NysKron in mid-run, and back.

use burn::config::Config;
use burn::module::{Module, Param};
use burn::optim::{AdamConfig, AdamWConfig, GradientsParams, ModuleOptimizer, RmsPropConfig};
use burn::tensor::{DType, Device, Tensor};
use nys_optim::{Error, NysKronConfig, NysKronReport, ParameterKind};

use super::{cast, grads, random, rms};
use crate::support::net::*;
use crate::support::{assert_near, device, half_device, host};

const RATE: f64 = 0.02;

fn like(config: &impl Config) -> NysKronConfig {
    NysKronConfig::load_binary(serde_json::to_string(config).unwrap().as_bytes()).unwrap()
}

/// NysKron with the state that `optim` saves.
fn switched(
    optim: &ModuleOptimizer,
    config: &NysKronConfig,
    model: &impl Module,
) -> nys_optim::Result<ModuleOptimizer> {
    let folder = tempfile::tempdir().unwrap();
    optim.save(folder.path().join("optim")).unwrap();
    config.load(folder.path().join("optim"), model)
}

/// Samples of which one in five has a wrong label, so that gradients stay noisy.
fn noisy(seed: u64, count: usize, device: &Device) -> Batch {
    let (x, mut labels) = samples(seed, count);
    labels.iter_mut().step_by(5).for_each(|label| *label = (*label + 1) % CLASSES as i32);
    batch_of(&(x, labels), DType::F32, device)
}

/// Trains for `steps`, and returns the network and its highest test loss.
fn train(
    optim: &mut ModuleOptimizer,
    mut net: Net,
    steps: std::ops::Range<u64>,
    device: &Device,
) -> (Net, f64) {
    let (test, mut highest) = ([(noisy(0, 500, device), 500)], 0f64);
    for step in steps {
        net = optim.step(RATE, net.clone(), grads(&net, &noisy(step + 1, 64, device), 1.0));
        if step >= 200 {
            highest = highest.max(cast(net.clone(), DType::F32).score(&test));
        }
    }
    (net, highest)
}

fn wide_net(device: &Device) -> Net {
    let layer = |seed, inputs, outputs| linear(seed, inputs, outputs, DType::F32, device);
    Net {
        first: layer(1, INPUTS, 48),
        middle: vec![layer(2, 48, 48)],
        head: layer(3, 48, CLASSES),
        ..Net::new(device)
    }
}

#[test]
fn a_run_goes_from_adamw_to_nys_kron_and_back_with_no_jump_in_the_loss() {
    let (device, config) = (&device(), AdamWConfig::new());
    let mut adamw = config.init();
    let (net, _) = train(&mut adamw, wide_net(device), 0..200, device);
    let mut kron = switched(&adamw, &like(&config), &net).unwrap();
    let highest =
        |mut optim: ModuleOptimizer, net: &Net, steps| train(&mut optim, net.clone(), steps, device).1;
    // At a constant rate the loss wanders. Its highest point in the unbroken run is no jump.
    let unbroken = highest(adamw, &net, 200..240);

    let restarted = highest(like(&config).init(), &net, 200..220);
    let (net, found) = train(&mut kron, net, 200..220, device);
    assert!(found < 1.01 * unbroken && restarted > 1.05 * unbroken, "{found}, {unbroken}, {restarted}");
    assert!(NysKronReport::new(&kron, &net).unwrap().parameters[0].sketch_rank.is_some());

    let back = config.init().load_record(like(&config).adamw_record(&kron, &net).unwrap());
    let [found, restarted] = [back, config.init()].map(|optim| highest(optim, &net, 220..240));
    assert!(found < 1.01 * unbroken && restarted > 1.05 * unbroken, "{found}, {unbroken}, {restarted}");
}

#[test]
fn a_run_in_f16_switches_too() {
    let (device, config) = (&half_device(DType::F16), AdamWConfig::new().with_epsilon(1e-3));
    let mut adamw = config.init();
    let (net, _) = train(&mut adamw, cast(Net::new(device), DType::F16), 180..200, device);
    let mut kron = switched(&adamw, &like(&config), &net).unwrap();
    let (unbroken, (net, found)) =
        (train(&mut adamw, net.clone(), 200..210, device).1, train(&mut kron, net, 200..210, device));
    assert!(found < 1.02 * unbroken, "{found}, {unbroken}");
    // Burn's AdamW reads any record in the device's default precision, so it cannot go on here.
    let back = like(&config).adamw_record(&kron, &net).unwrap().into_bytes().unwrap();
    let tensors = burn_pack::Reader::from_bytes(back).unwrap().into_tensors().unwrap();
    assert_eq!(tensors.iter().map(|tensor| tensor.dtype).collect::<Vec<_>>(), [DType::F16; 4 * 2]);
}

/// One step of `weights` on a gradient that shrinks from step to step.
fn step<const D: usize>(
    optim: &mut ModuleOptimizer,
    weights: Param<Tensor<D>>,
    step: usize,
) -> Param<Tensor<D>> {
    let mut grads = GradientsParams::new();
    grads.register(weights.id, random(step, weights.dims()) / (1 + step) as f64);
    optim.step(RATE, weights, grads)
}

#[test]
fn a_vector_takes_the_steps_of_an_unbroken_adam_through_both_switches() {
    let adamw =
        AdamWConfig::new().with_beta_1(0.8).with_beta_2(0.7).with_amsgrad(true).with_weight_decay(0.1);
    let adam = AdamConfig::new();
    for (unused, config) in [(adamw.init(), like(&adamw)), (adam.init(), like(&adam))] {
        let start = Param::from_tensor(Tensor::<1>::zeros([30], &device()));
        let run = |optim: &mut _, weights, steps: std::ops::Range<usize>| {
            steps.fold(weights, |weights, index| step(optim, weights, index))
        };
        let expected = run(&mut unused.clone(), start.clone(), 0..12);

        let mut first = unused.clone();
        let weights = run(&mut first, start, 0..4);
        // The second switch is of a record that NysKron saved before any step of its own.
        let mut second = switched(&switched(&first, &config, &weights).unwrap(), &config, &weights).unwrap();
        let weights = run(&mut second, weights, 4..8);
        let mut third = unused.load_record(config.adamw_record(&second, &weights).unwrap());
        assert_near(&floats(&run(&mut third, weights, 8..12)), &floats(&expected), 1e-4, &config);
    }
}

#[test]
fn a_kernels_first_step_is_adamws_and_its_next_are_a_matrixs() {
    let config = AdamWConfig::new();
    let (mut adamw, start) =
        (config.init(), Param::from_tensor(Tensor::<4>::zeros([12, 4, 3, 3], &device())));
    let weights = (0..5).fold(start, |weights, index| step(&mut adamw, weights, index));
    let mut kron = switched(&adamw, &like(&config), &weights).unwrap();
    let [expected, found] = [&mut adamw, &mut kron].map(|optim| step(optim, weights.clone(), 5));
    assert_near(
        &host(found.val() - weights.val()),
        &host(expected.val() - weights.val()),
        1e-4,
        "the first step",
    );

    let next = step(&mut kron, found.clone(), 6);
    let report = NysKronReport::new(&kron, &next).unwrap().parameters.remove(0);
    assert_eq!((report.kind, report.sketch_rank, report.steps), (ParameterKind::Matrix, Some(12), 7));
    let sizes = [next.val() - found.val(), found.val() - weights.val()].map(|change| rms(&host(change)));
    assert!((0.3..1.5).contains(&(sizes[0] / sizes[1])), "{sizes:?}");
}

#[test]
fn another_optimizers_record_or_another_models_is_refused() {
    let [weights, other] = [6, 7].map(|length| Param::from_tensor(Tensor::<1>::zeros([length], &device())));
    let cause = |mut optim: ModuleOptimizer, model: &Param<Tensor<1>>| {
        step(&mut optim, weights.clone(), 0);
        let config = NysKronConfig::new();
        match (switched(&optim, &config, model).map(drop), config.adamw_record(&optim, model)) {
            (Err(Error::Record(cause)), Err(Error::Record(same))) if cause == same => cause,
            other => panic!("{other:?}"),
        }
    };
    assert!(cause(RmsPropConfig::new().init(), &weights).contains("not written by NysKron, AdamW or Adam"));
    assert!(cause(AdamWConfig::new().init(), &other).contains("another model"));
    let same_id = Param::initialized(weights.id, other.val());
    assert!(cause(AdamWConfig::new().init(), &same_id).contains("another model"));
}
