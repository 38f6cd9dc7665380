//! NysKron on awkward gradients, and inside Burn's optimizer machinery.

mod against_adamw;
mod damage;
mod dense;
pub mod half;
mod kernel;
#[cfg(feature = "gpu")]
mod launches;
mod layers;
mod records;
mod report;
mod rule;
mod settings;
mod switching;
mod waits;

use std::collections::HashMap;

use burn::grad_clipping::GradientClippingConfig;
use burn::module::{Module, ModuleMapper, Param, ParamGroup};
use burn::nn::loss::CrossEntropyLossConfig;
use burn::optim::{
    GradientsAccumulator, GradientsParams, ModuleOptimizer, MultiGradientsParams, Optimizer, SgdConfig,
};
use burn::optim::{RecordState, StateSink, StateSource};
use burn::tensor::{DType, Device, Tensor, TensorData};
use nys_kernels::Path;
use nys_optim::{NysKronConfig, NysKronState, StepPath};

use crate::support::net::*;
use crate::support::{assert_near, device, distance, half_device, host, kernel_path, normals};

const LR: f64 = 0.01;

fn config() -> NysKronConfig {
    NysKronConfig::new().with_weight_decay(0.0)
}

fn tensor<const D: usize>(values: Vec<f64>, shape: [usize; D]) -> Tensor<D> {
    nys_core::Space::new(1, DType::F32, &device()).unwrap().tensor(values, shape)
}

fn random<const D: usize>(seed: usize, shape: [usize; D]) -> Tensor<D> {
    tensor(normals(seed as u64, shape.iter().product()), shape)
}

/// Each step's update, over the rate, and the last state.
fn updates<const D: usize>(
    config: &NysKronConfig,
    grads: impl Iterator<Item = Tensor<D>>,
) -> (Vec<Vec<f64>>, NysKronState) {
    let (optim, mut state) = (config.build().unwrap(), None);
    let each = grads.map(|grad| {
        let after;
        (after, state) = optim.step(LR, grad.zeros_like(), grad, state.take());
        host(after / -LR)
    });
    (each.collect(), state.unwrap())
}

fn rms(values: &[f64]) -> f64 {
    (values.iter().map(|x| x * x).sum::<f64>() / values.len() as f64).sqrt()
}

pub fn cast<M: Module>(net: M, dtype: DType) -> M {
    struct Cast(DType);
    impl ModuleMapper for Cast {
        fn map_float<const D: usize>(&mut self, param: Param<Tensor<D>>) -> Param<Tensor<D>> {
            param.map(|tensor| tensor.inner().cast(self.0).autodiff().require_grad())
        }
    }
    net.map(&mut Cast(dtype))
}

fn grads(net: &Net, (x, labels): &Batch, scale: f64) -> GradientsParams {
    let logits = net.logits(x.clone().cast(net.head.weight.dtype())).cast(DType::F32);
    let loss = CrossEntropyLossConfig::new().init(&x.device()).forward(logits, labels.clone());
    GradientsParams::from_grads((loss * scale).backward(), net)
}

/// The weights after six steps of `step`.
fn run(mut optim: ModuleOptimizer, step: impl Fn(&mut ModuleOptimizer, Net, &[Batch; 2]) -> Net) -> Net {
    let halves = [0, 1].map(|seed| batch_of(&samples(seed, 16), DType::F32, &device()));
    (0..6).fold(Net::new(&device()), |net, _| step(&mut optim, net, &halves))
}

fn joined([a, b]: &[Batch; 2]) -> Batch {
    (Tensor::cat(vec![a.0.clone(), b.0.clone()], 0), Tensor::cat(vec![a.1.clone(), b.1.clone()], 0))
}

fn plain(optim: &mut ModuleOptimizer, net: Net, halves: &[Batch; 2]) -> Net {
    optim.step(LR, net.clone(), grads(&net, &joined(halves), 1.0))
}

/// Minimises `|w - target|^2` from zero.
fn descends<const D: usize>(shape: [usize; D]) {
    let (optim, target) = (config().build().unwrap(), random(1, shape));
    let (mut weights, mut state) = (target.zeros_like(), None);
    for step in 0..60 {
        (weights, state) = optim.step(
            0.4 * (1.0 - f64::from(step) / 60.0),
            weights.clone(),
            weights - target.clone(),
            state,
        );
    }
    assert_near(&host(weights), &host(target), 0.1, shape);
}

#[test]
fn every_shape_needs_no_grouping() {
    descends([1]);
    descends([7]);
    descends([2, 2]);
    descends([1, 9]);
    descends([3, 70]);
    descends([70, 40]);
    descends([6, 1, 5]);
    descends([1, 4, 3, 3]);
    descends([8, 3, 3, 3]);
    descends([4, 2, 2, 3, 3]);
    descends([3, 20, 17]);
}

/// A state's tensors, by their names in a record.
fn fields(state: &NysKronState) -> HashMap<String, TensorData> {
    let mut sink = StateSink::default();
    state.state_flatten("", &mut sink);
    sink.tensors.into_iter().collect()
}

/// `state` as it comes back from a record, if it does, after `edit` has seen each tensor with its name.
fn restored(
    state: &NysKronState,
    device: &Device,
    edit: impl Fn(&str, &mut TensorData),
) -> Option<NysKronState> {
    let mut sink = StateSink::default();
    state.state_flatten("", &mut sink);
    let mut source = StateSource::new(sink.scalars.into_iter().collect());
    for (name, mut data) in sink.tensors {
        edit(&name, &mut data);
        source.insert_tensor(name, data);
    }
    NysKronState::state_unflatten("", &mut source, device)
}

fn state_size(state: &NysKronState) -> usize {
    fields(state).values().map(TensorData::num_elements).sum()
}

/// The numbers of tracked directions and of test vectors, or `None` for a vector or a table.
pub fn ranks(state: &NysKronState) -> Option<[usize; 2]> {
    let fields = fields(state);
    let rank = |name: &str| fields.get(name).map(|basis| basis.shape()[1]);
    Some([rank("directions")?, rank("test_vectors")?])
}

/// What ran the last step.
pub fn path(state: &NysKronState) -> StepPath {
    let mut sink = StateSink::default();
    state.state_flatten("", &mut sink);
    let (_, index) = sink.scalars.into_iter().find(|(name, _)| name == "last_path").unwrap();
    [StepPath::CpuKernels, StepPath::GpuKernels, StepPath::TensorOperations][usize::try_from(index).unwrap()]
}

/// NysKron's name for the kernels of the device under test.
fn kernels() -> StepPath {
    if kernel_path() == Path::GpuKernels { StepPath::GpuKernels } else { StepPath::CpuKernels }
}

/// The bytes of state for each weight of a matrix in f32, where AdamW has 8.
fn bytes_a_weight(shape: [usize; 2]) -> f64 {
    let grad = random(0, [shape[0], 1]) * random(1, [1, shape[1]]);
    let optim = config().build().unwrap();
    let state =
        (0..2).fold(None, |state, _| optim.step(LR, grad.zeros_like(), grad.clone(), state).1).unwrap();
    assert!(ranks(&state).is_some());
    4.0 * state_size(&state) as f64 / (shape[0] * shape[1]) as f64
}

#[test]
fn a_large_matrix_takes_about_half_of_adamws_memory() {
    assert!(bytes_a_weight([768, 3072]) <= 4.5);
}

#[test]
fn lora_of_rank_8_takes_at_most_a_quarter_more_memory_than_adamw() {
    for shape in [[384, 8], [8, 384], [768, 8], [8, 3072]] {
        assert!(bytes_a_weight(shape) <= 1.25 * 8.0, "{shape:?}");
    }
}

#[test]
fn a_large_embedding_moves_only_the_rows_that_it_should() {
    let (optim, mut state) = (config().build().unwrap(), None);
    let mut weights = Tensor::<2>::zeros([50_000, 512], &device().inner());
    for step in 0..2 {
        let grad =
            weights.zeros_like().slice_assign([100 * step..100 * step + 8, 0..512], random(step, [8, 512]));
        (weights, state) = optim.step(LR, weights, grad, state);
    }
    let sizes = host(weights.abs().max_dim(1) / LR);
    let touched = |row: usize| row < 200 && row % 100 < 8;
    for (row, size) in sizes.into_iter().enumerate() {
        assert!(if touched(row) { (0.1..=2.001).contains(&size) } else { size == 0.0 }, "row {row}: {size}");
    }
    // Beside AdamW's two moments, there are each row's activity and size, the table's rate and the ignored gradients.
    assert_eq!(state_size(&state.unwrap()), 50_000 * (2 * 512 + 2) + 2);
}

#[test]
fn zero_gradients_cause_no_nan_no_drift_and_no_blow_up() {
    let busy = |step: usize| (30..50).contains(&step) || step >= 1100;
    let check = |found: &[Vec<f64>]| {
        assert!(found[..30].iter().flatten().all(|&x| x == 0.0));
        assert!(found[200..1100].iter().all(|update| rms(update) < 1e-3));
        // After a long silence, Adam's own updates are up to about twice the rate.
        assert!(found[1100..].iter().all(|update| (0.02..=2.8).contains(&rms(update))));
    };
    check(&updates(&config(), (0..1130).map(|step| random(step, [40, 20]) * f64::from(busy(step)))).0);
    check(&updates(&config(), (0..1130).map(|step| random(step, [20]) * f64::from(busy(step)))).0);
}

/// Gradients with a steep spectrum, so that the sketch matters.
fn structured(step: usize) -> Tensor<2> {
    let falling = |count: usize| (0..count).map(|i| 1.0 / (1.0 + i as f64)).collect::<Vec<_>>();
    random(step, [48, 40]) * tensor(falling(48), [48, 1]) * tensor(falling(40), [1, 40])
}

/// Most of the sketch's vectors, and of the tracked directions' products, are then lost in rounding.
#[test]
fn gradients_of_one_direction_are_followed_and_leave_the_basis_orthonormal() {
    let direction = random(0, [48, 1]).sign() * random(1, [1, 40]).sign();
    // None is large enough to count as a spike.
    let sizes: Vec<f64> = normals(0, 20).into_iter().map(|size| size.signum() + size / 4.0).collect();
    let (found, state) = updates(&config(), sizes.iter().map(|&size| direction.clone() * size));
    let mut momentum = 0.0;
    for (update, size) in found.iter().zip(sizes) {
        momentum = 0.9 * momentum + size;
        let along: f64 = update.iter().zip(host(direction.clone())).map(|(a, b)| a * b).sum();
        // The whitened update follows Nesterov's mean, and the plain one the momentum.
        let follows = along * (0.9 * momentum + size) > 0.0 || along * momentum > 0.0;
        assert!(follows, "{along}, for a momentum of {momentum}");
    }
    let directions = Tensor::<3>::from_data(fields(&state)["directions"].clone(), &device().inner());
    let overlaps = directions.clone().matmul(directions.transpose());
    assert_near(&host(overlaps), &host(Tensor::<2>::eye(8, &device())), 1e-2, "orthonormal");
}

#[test]
fn the_losss_scale_leaves_matrix_updates_the_same() {
    let config = config().with_epsilon(0.0);
    let [small, usual, large] = [1e-6, 1.0, 1e6]
        .map(|scale| updates(&config, (0..45).map(|step| structured(step) * scale)).0.concat());
    assert_near(&small, &usual, 2e-3, "1e-6");
    assert_near(&large, &usual, 2e-3, "1e6");
}

#[test]
fn weight_decay_is_decoupled() {
    let weights = random(1, [4, 5]);
    let step = |decay| {
        config()
            .with_weight_decay(decay)
            .build()
            .unwrap()
            .step(0.1, weights.clone(), random(2, [4, 5]), None)
            .0
    };
    assert_near(&host(step(0.0) - step(0.5)), &host(weights.clone() * 0.05), 1e-4, "decay");
}

#[test]
fn half_precision_trains_even_with_updates_below_its_resolution() {
    for half in [DType::F16, DType::BF16] {
        let batch = batch_of(&samples(0, 64), DType::F32, &half_device(half));
        let train = |dtype, lr, steps| {
            let mut optim = NysKronConfig::new().init();
            let net = (0..steps).fold(cast(Net::new(&half_device(half)), dtype), |net, _| {
                optim.step(lr, net.clone(), grads(&net, &batch, 1.0))
            });
            assert_eq!(net.head.weight.dtype(), dtype);
            cast(net, DType::F32).loss(&batch).value().unwrap()
        };
        let start = train(DType::F32, 0.0, 0);
        assert!(train(half, 0.1, 100) < 0.2 * start);
        assert_near(&[start - train(half, 3e-4, 300)], &[start - train(DType::F32, 3e-4, 300)], 0.1, half);
    }
}

#[test]
fn accumulation_and_step_multi_match_the_joined_batch() {
    let expected = floats(&run(config().init(), plain));
    let accumulated = run(config().init(), |optim, net, halves| {
        let mut sum = GradientsAccumulator::new();
        halves.iter().for_each(|half| sum.accumulate(&net, grads(&net, half, 0.5)));
        optim.step(LR, net, sum.grads())
    });
    let multi = run(config().init(), |optim, net, halves| {
        let grads = halves.iter().map(|half| (grads(&net, half, 0.5), device().inner())).collect();
        optim.step_multi(LR, net, MultiGradientsParams { grads })
    });
    assert_near(&floats(&accumulated), &expected, 3e-4, "accumulation");
    assert_near(&floats(&multi), &expected, 3e-4, "step_multi");
    assert!(distance(&floats(&Net::new(&device())), &expected) > 1e-2);
}

#[test]
fn clipping_comes_before_the_update() {
    let clipped = config().with_grad_clipping(Some(GradientClippingConfig::Value(0.01)));
    let (mut optim, weights) = (clipped.init(), Param::from_tensor(random(0, [5, 4]).autodiff()));
    let mut grads = GradientsParams::new();
    grads.register(weights.id, random(1, [5, 4]) * 0.02);
    let expected = config()
        .build()
        .unwrap()
        .step(LR, random(0, [5, 4]), (random(1, [5, 4]) * 0.02).clamp(-0.01, 0.01), None)
        .0;
    assert_near(&floats(&optim.step(LR, weights, grads)), &host(expected), 1e-6, "clipped");
}

#[test]
fn it_shares_a_model_with_other_optimizers_by_groups() {
    let first_step = |mut optim: ModuleOptimizer| {
        let net = Net::new(&device());
        optim.step(LR, net.clone(), grads(&net, &batches(&[16], &device())[0].0, 1.0))
    };
    let head = ParamGroup::from_predicate("head");
    let mixed = first_step(SgdConfig::new().init().with_group(head, config().build().unwrap(), None));
    assert_eq!(floats(&mixed.head), floats(&first_step(config().init()).head));
    assert_eq!(floats(&mixed.first), floats(&first_step(SgdConfig::new().init()).first));
}

mod every_backend {
    use super::*;

    #[test]
    fn a_gradient_that_is_not_finite_counts_as_zero() {
        // With a phase of 0, the very first gradient is spoilt.
        for (poison, phase) in [(f64::NAN, 0), (f64::NAN, 1), (f64::INFINITY, 1), (1e30, 1)] {
            let spoilt = |step| structured(step).slice_fill([3..4, 5..6], poison);
            let grads = |bad: &dyn Fn(usize) -> Tensor<2>| {
                (0..10)
                    .map(|step| if step % 3 == phase { bad(step) } else { structured(step) })
                    .collect::<Vec<_>>()
            };
            let (found, expected) = (grads(&spoilt), grads(&|step| structured(step).zeros_like()));
            assert_eq!(
                updates(&config(), found.iter().cloned()).0,
                updates(&config(), expected.iter().cloned()).0
            );
            let flat = |grads: Vec<Tensor<2>>| {
                updates(&config(), grads.into_iter().map(|grad| grad.reshape([48 * 40]))).0
            };
            assert_eq!(flat(found), flat(expected));
        }
    }

    #[test]
    fn the_seed_decides_everything() {
        let [first, again, other] =
            [1, 1, 2].map(|seed| updates(&config().with_seed(seed), (0..6).map(structured)).0);
        assert_eq!(first, again);
        assert_ne!(first, other);
    }
}
