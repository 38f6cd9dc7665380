//! What needs all three backends in one build.

use burn::module::{Module, Param};
use burn::optim::Optimizer;
use burn::tensor::distributed::{DistributedConfig, ReduceOperation};
use burn::tensor::{DType, Device, Tensor};
use burn::train::{ExecutionStrategy, Learner};
use nys_lab::backend::Backend;
use nys_linear::{Dataset, Features, LinearLoss, LinearModelConfig};
use nys_optim::{Averaged, Error, NysKronConfig, NysSgdConfig, Objective, Seed, Space};

use crate::kron::ranks;
use crate::learner::{Item, Plan, items, launch, load, sgd, shards_match_the_joined_batch};
use crate::support::dense::{Problem, from_rows, upload};
use crate::support::net::*;
use crate::support::trainer::{ALL, Trainer};
use crate::support::{alone, assert_near, host, warnings_of};

fn devices() -> [Device; 3] {
    [Backend::Flex, Backend::Ndarray, Backend::Wgpu].map(|backend| backend.device().unwrap().autodiff())
}

fn data(device: &Device) -> Vec<(Batch, usize)> {
    batches(&[32, 32, 32], device)
}

#[test]
fn one_seed_gives_the_same_run_on_every_backend() {
    for kind in ALL {
        let [flex, ndarray, wgpu] =
            devices().map(|device| floats(&Trainer::new(kind).train(Net::new(&device), &data(&device), 7)));
        assert_near(&ndarray, &flex, 5e-3, (kind, "ndarray"));
        assert_near(&wgpu, &flex, 5e-3, (kind, "wgpu"));
    }
}

#[test]
fn a_record_saved_on_one_backend_loads_on_another() {
    let (folder, devices) = (tempfile::tempdir().unwrap(), devices());
    let (model_path, path) = (folder.path().join("model"), folder.path().join("optim"));
    for (kind, from) in ALL.into_iter().flat_map(|kind| (0..3).map(move |from| (kind, from))) {
        let (from, to, mut trainer) = (&devices[from], &devices[(from + 1) % 3], Trainer::new(kind));
        let net = trainer.train(Net::new(from), &data(from), 2);
        net.clone().save_file(&model_path).unwrap();
        trainer.save(&path);
        let moved = Net::new(to).load_file(&model_path);
        let moved = Trainer::load(kind, &path, &moved, 2).unwrap().train(moved, &data(to), 2);
        assert_near(&floats(&moved), &floats(&trainer.train(net, &data(from), 2)), 5e-3, (kind, from));
    }
}

#[test]
fn a_basis_larger_than_wgpus_biggest_buffer_works() {
    // 21 x 2,000,000 x 4 bytes is 168 MB. The loss has curvature 50 along 25 blocks of weights.
    const DIM: usize = 2_000_000;
    const BLOCK: usize = DIM / 25;
    let device = devices()[2].clone();
    let model = Param::from_tensor(Tensor::<1>::zeros([DIM], &device));
    let loss = |model: &Param<Tensor<1>>| {
        let sums = model.val().reshape([25, BLOCK]).sum_dim(1) / (BLOCK as f64).sqrt();
        (sums - 1.0).square().sum() * 25.0
    };
    let mut optim = NysSgdConfig::new().with_auto_step(false).with_rank(21).with_damping(50.0).init();
    let (model, report) = optim.step(1.0, model, loss).unwrap();
    assert_eq!(report.rank, 21);
    // The step halves the distance along the 21 sketched directions, and removes it along the other four.
    let share = host(loss(&model))[0] / report.loss;
    assert!((0.1..0.25).contains(&share), "{share}");
}

#[test]
fn very_long_sides_agree_across_backends() {
    // Odd, and longer than the loops of software Vulkan.
    const LONG: usize = 100_001;
    let [flex, wgpu] = [0, 2].map(|backend| {
        let device = devices()[backend].clone().inner();
        let random = |seed| {
            let values: Vec<f64> = Seed::new(seed).normals().take(3 * LONG).collect();
            upload(&from_rows(&values, 3), DType::F32, &device)
        };
        let kron = NysKronConfig::new().with_rank(4).build().unwrap();
        let (weights, state) = (0..3).fold((random(0).zeros_like(), None), |(weights, state), step| {
            kron.step(1.0, weights, random(0) * 0.5 + random(1 + step), state)
        });
        // With two columns it would be a vector, and take Adam's step.
        assert_eq!(state.as_ref().and_then(ranks), Some([3, 3]));
        let labels = host(random(0).narrow(1, 0, 1) * 3.0);
        let data = Dataset::new(Features::from_tensor(random(0)).unwrap(), labels).unwrap();
        let objective =
            LinearModelConfig::new().with_loss(LinearLoss::LeastSquares).objective(&data, &device).unwrap();
        let gradient = objective.full_gradient(&objective.space().zeros(), Seed::new(0)).unwrap().gradient;
        // The columns have unit variance and are independent.
        assert_near(&host(gradient), &[-3.0, 0.0, 0.0], 2e-2, backend);
        host(weights)
    });
    assert_near(&wgpu, &flex, 2e-2, "NysKron");
}

#[test]
fn f64_on_wgpu_is_either_right_or_refused() {
    let [flex, _, wgpu] = devices();
    let step = |device: &Device| {
        let batch = batch_of(&samples(0, 16), DType::F64, device);
        NysSgdConfig::new().with_rank(2).init().step(1.0, Net::of(DType::F64, device), |net| net.loss(&batch))
    };
    match Space::new(1, DType::F64, &wgpu).unwrap().verify() {
        Ok(()) => {
            assert_near(&floats(&step(&wgpu).unwrap().0), &floats(&step(&flex).unwrap().0), 1e-7, "f64")
        }
        Err(error) => {
            assert!(matches!(error, Error::Precision(_)) && error.to_string().contains("use f32"));
            assert!(!wgpu.supports_dtype(DType::F64) || step(&wgpu).unwrap_err().error == error);
        }
    }
}

#[test]
fn tensors_of_every_backend_are_features() {
    let problem = Problem::logistic(0, 200, 10, 1e-3);
    for device in devices() {
        let data = Dataset::new(
            Features::from_tensor(upload(&problem.x, DType::F32, &device)).unwrap(),
            problem.y.clone(),
        )
        .unwrap();
        let model = LinearModelConfig::new().with_l2(1e-3).fit(&data, &device).unwrap().model;
        assert_near(&[model.objective(&data, 1e-3).unwrap()], &[problem.minimum()], 1e-6, device);
    }
}

#[test]
fn data_parallel_replicas_match_one_device_on_the_joined_batch() {
    // Burn's CPU backends lack data-parallel training, and its context affects the whole process.
    alone(|| {
        let wgpu = devices()[2].clone();
        let config = || DistributedConfig { all_reduce_op: ReduceOperation::Mean };
        let strategy = || Some(ExecutionStrategy::ddp(vec![wgpu.clone(), wgpu.clone()], config()));
        shards_match_the_joined_batch(&wgpu, || Plan {
            strategy: strategy(),
            replicas: Some(2),
            ..Plan::default()
        });
    });
}

/// wgpu cannot add up gradients across devices, so the training itself cannot be tested here.
#[test]
fn an_averaged_model_can_be_prepared_for_data_parallel_training() {
    let net = Net::new(&devices()[2]);
    let mut learner = Learner::new(Averaged::new(net.clone()), NysKronConfig::new().init(), 0.05);
    learner.grad_sharded();
    assert_eq!(floats(&learner.model().into_model()), floats(&net));
}

#[test]
fn steps_without_a_replica_warn_once() {
    alone(|| {
        let (wgpu, folder) = (devices()[2].clone(), tempfile::tempdir().unwrap());
        let config = DistributedConfig { all_reduce_op: ReduceOperation::Mean };
        let strategy = Some(ExecutionStrategy::ddp(vec![wgpu.clone(), wgpu.clone()], config));
        // Two replicas take two steps each, and wait for a third replica in both.
        let plan = Plan { epochs: 1, strategy, replicas: Some(3), ..Plan::default() };
        let lines = warnings_of(|| {
            launch(false, Net::new(&wgpu), folder.path(), &load(items(64), 16, &wgpu, None), plan).unwrap();
        });
        assert!(lines.len() == 1 && lines[0].contains("of 3 replicas"), "{lines:?}");
    });
}

#[test]
fn no_replica_waits_for_ever() {
    alone(|| {
        let wgpu = devices()[2].clone();
        let run = |items: Vec<Item>, stops_early: bool, folder: &std::path::Path| {
            let config = DistributedConfig { all_reduce_op: ReduceOperation::Mean };
            let strategy = Some(ExecutionStrategy::ddp(vec![wgpu.clone(), wgpu.clone()], config));
            let plan = Plan { epochs: 3, strategy, replicas: Some(2), stops_early, ..Plan::default() };
            launch(false, Net::new(&wgpu), folder, &load(items, 16, &wgpu, None), plan)
        };
        // The second replica has two batches, and the first only one.
        let mut broken = items(33);
        broken[32].0[0] = f64::NAN;
        let (x, labels) = samples(0, 33);
        let batch = |rows: Vec<usize>| {
            let x = faer::Mat::from_fn(rows.len(), INPUTS, |i, j| x[(rows[i], j)]);
            batch_of(&(x, rows.iter().map(|&row| labels[row]).collect()), DType::F32, &wgpu)
        };
        let (both, mixed) = (batch((0..32).collect()), batch((0..16).chain([32]).collect()));
        let (second, last) = (batch((16..32).collect()), batch(vec![32]));
        // The first replica runs ahead, unless early stopping holds it. That ends the run after two epochs.
        let (ahead, held) = ([&both, &mixed, &both, &last, &second, &last], [&both, &last, &both, &last]);
        for (stops_early, steps) in [(false, &ahead[..]), (true, &held[..])] {
            let (mut optim, mut expected) = (sgd(), Net::new(&wgpu));
            for batch in steps {
                (expected, _) = optim.step(1.0, expected, |net| net.loss(batch)).unwrap();
            }
            let [good, bad] = [(); 2].map(|()| tempfile::tempdir().unwrap());
            let (net, _) = run(items(33), stops_early, good.path()).unwrap();
            assert_near(&floats(&net), &floats(&expected), 5e-3, stops_early);
            if stops_early {
                // The first replica writes the checkpoint, and it has missed the last step.
                let stored = Net::new(&wgpu).load_file(good.path().join("checkpoint/model-2"));
                assert_eq!(floats(&stored), floats(&net));
            }
            let error = run(broken.clone(), stops_early, bad.path()).unwrap_err().error;
            assert!(matches!(error, Error::NonFinite(_)));
        }
    });
}
