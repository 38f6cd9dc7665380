//! What a step costs on a GPU, with fusion.

#[path = "../../../benches/support/costs.rs"]
#[expect(dead_code, reason = "the benchmark reads more of it")]
mod costs;

use burn::module::Param;
use burn::optim::{AdamWConfig, ModuleOptimizer, Optimizer};
use burn::tensor::{DType, Device, Tensor, TensorData};
use costs::{Costs, Counts, count, measure, noisy_rows};
use nys_optim::NysKronConfig;

use crate::support::{alone, assert_near, gpu, host, normals, wide_device};

/// The costs for `count` parameters of `shape`, whose gradients are noise in one row in `stride`.
fn costs<const D: usize>(
    optimizer: ModuleOptimizer,
    count: usize,
    shape: [usize; D],
    stride: usize,
) -> Costs {
    let device = gpu().autodiff();
    let model: Vec<_> = (0..count).map(|_| Param::from_tensor(Tensor::<D>::zeros(shape, &device))).collect();
    let loss = |model: &Vec<Param<Tensor<D>>>, step: usize| {
        let is_touched = |index: usize| (index / shape[D - 1] + step).is_multiple_of(stride);
        let noise = normals(step as u64, shape.iter().product()).into_iter().enumerate();
        let values = noise.map(|(index, value)| if is_touched(index) { value as f32 } else { 0.0 }).collect();
        let grad = Tensor::<D>::from_data(TensorData::new::<f32, _>(values, shape), &device);
        model.iter().map(|weights| (weights.val() * grad.clone()).sum()).reduce(|a, b| a + b).unwrap()
    };
    let costs = measure(optimizer, model, loss).unwrap();
    println!("{count} of {shape:?}: {costs:?}");
    costs
}

fn counts(shape: [usize; 2], stride: usize, dtype: DType, keeps_clone: bool) -> Counts {
    let device = gpu();
    let grad = noisy_rows(shape, stride, dtype, &device);
    let counts = count(&NysKronConfig::new().build().unwrap(), grad(0), &grad, keeps_clone).unwrap();
    println!("{shape:?}: {counts:?}");
    counts
}

/// CubeCL falls back to WGSL if a driver lacks something. The other tests would then show nothing of SPIR-V.
#[cfg(feature = "vulkan")]
#[test]
fn the_feature_vulkan_compiles_to_spir_v() {
    assert_eq!(nys_optim::probe::adapter(&gpu()).unwrap().runtime, "wgpu<spirv>");
}

/// Checks a matrix of `shape`, whose passes must each have so many `workgroups`.
fn keeps_to_its_budgets(shape: [usize; 2], dtype: DType, workgroups: usize, keeps_clone: bool) -> Counts {
    let found = counts(shape, 1, dtype, keeps_clone);
    assert!(found.most_launches <= 8 && found.loads <= 20.0, "{found:?}");
    // It must at least read the gradient, and read and write the weights and the momentum.
    assert!(found.passes > 5.0 && found.loads > 3.0, "{found:?}");
    let [over_matrix, over_thin_ones] = found.fewest_workgroups;
    assert!(over_matrix >= Some(workgroups) && over_thin_ones != Some(1), "{found:?}");
    found
}

/// Burn's `Learner` keeps a clone of the weights.
#[test]
fn a_large_matrix_keeps_to_its_budgets_also_beside_a_clone() {
    alone(|| {
        assert!(keeps_to_its_budgets([3072, 768], DType::F32, 512, true).passes <= 13.0);
        keeps_to_its_budgets([768, 768], DType::F32, 128, false);
    });
}

#[test]
#[ignore = "takes minutes on software Vulkan"]
fn gpt_2s_other_matrices_keep_to_their_budgets() {
    alone(|| {
        for (shape, dtype) in [([768, 3072], DType::F32), ([50_257, 768], DType::BF16)] {
            assert!(keeps_to_its_budgets(shape, dtype, 512, false).passes <= 13.0);
        }
    });
}

#[test]
fn a_bias_or_a_small_matrix_has_one_launch_and_a_long_vector_or_a_table_two() {
    alone(|| {
        let counts = |shape, stride| counts(shape, stride, DType::F32, false);
        let (long, table) = (counts([1, 50_000], 1), counts([2000, 256], 50));
        let all = [counts([1, 3072], 1), counts([64, 128], 1), long, table];
        assert_eq!(all.map(|found| found.most_launches), [1, 1, 2, 2]);
        assert!(long.fewest_workgroups[0] > Some(32), "{long:?}");
        // Adam reads the gradient twice, and reads and writes the weights and both moments.
        assert_near(&[long.passes, table.passes], &[8.0, 8.0], 0.01, "passes");
    });
}

/// Rows are padded as on CUDA, and the gradient's axes are in the order that a convolution leaves them in.
#[test]
fn padded_weights_and_permuted_gradients_are_not_copied() {
    alone(|| {
        let tensor = |seed, shape: [usize; 3], device: &Device| {
            let data =
                TensorData::new(normals(seed, shape.iter().product()), shape).convert_dtype(DType::F32);
            Tensor::<3>::from_data(data, (device, DType::F32))
        };
        let weights = |device: &Device| tensor(0, [32, 2, 128], device).narrow(2, 0, 64);
        let grad =
            |step: usize, device: &Device| tensor(1 + step as u64, [32, 64, 2], device).swap_dims(1, 2);
        let optim = NysKronConfig::new().build().unwrap();
        assert_eq!(
            count(&optim, weights(&gpu()), |step| grad(step, &gpu()), false).unwrap().most_launches,
            1
        );

        let [found, expected] = [gpu(), wide_device().inner()].map(|device| {
            let step = |(weights, state), step| optim.step(0.1, weights, grad(step, &device), state);
            host((0..4).fold((weights(&device), None), step).0)
        });
        assert_near(&found, &expected, 1e-4, "the weights");
    });
}

/// In f32, GPT-2's table of tokens would pass the largest buffer of software Vulkan.
#[test]
fn a_first_step_in_half_precision_needs_no_room_for_f32() {
    const SHAPE: [usize; 2] = [50_257, 768];
    const RATE: f64 = 0.125;
    alone(|| {
        let filled = |value: f32| {
            let entry = TensorData::from([value]).convert_dtype(DType::BF16);
            let bytes = entry.as_bytes().repeat(SHAPE[0] * SHAPE[1]);
            let data = TensorData::from_bytes_vec(bytes, SHAPE, DType::BF16);
            Tensor::<2>::from_data(data, (&gpu(), DType::BF16))
        };
        let optim = NysKronConfig::new().build().unwrap();
        let weights = optim.step(RATE, filled(0.0), filled(1.0), None).0.into_data();
        let last_row = weights.as_bytes().rchunks(SHAPE[1] * DType::BF16.size()).next().unwrap();
        let last_row = TensorData::from_bytes_vec(last_row.to_vec(), [SHAPE[1]], DType::BF16);
        let found: Vec<f64> = last_row.iter().collect();
        assert_near(&found, &[-RATE; SHAPE[1]], 0.01, "Adam's first step");
    });
}

/// The device has no arithmetic in bf16, so tensor operations would convert the weights and the moments on the host.
#[test]
fn metrics_are_measured_by_the_kernels() {
    alone(|| {
        let device = gpu();
        let grad = noisy_rows([2000, 256], 50, DType::BF16, &device);
        let [plain, measured] = [false, true].map(|has_metric| {
            let kron = NysKronConfig::new().build().unwrap();
            let _metric = has_metric.then(|| nys_optim::NysKronMetric::update_size(&kron));
            let (weights, state) = kron.step(1e-3, grad(0), grad(1), None);
            let grad = grad(2);
            device.sync().unwrap();
            nys_optim::probe::count(|| (kron.step(1e-3, weights, grad, state), device.sync().unwrap())).1
        });
        // The kernels load the weight and both its moments, and store none of them.
        assert_eq!(measured.whole_loads - plain.whole_loads, 3 * 2000 * 256);
        assert_eq!(measured.whole_stores, plain.whole_stores);
    });
}

#[test]
fn the_whole_model_waits_once_in_a_refresh_interval() {
    alone(|| {
        let kron = || NysKronConfig::new().init();
        let adamw = costs(AdamWConfig::new().init(), 1, [96, 160], 1);
        assert_eq!((adamw.launches, adamw.waits), (1.0, 0));
        for found in
            [costs(kron(), 3, [12, 20], 1), costs(kron(), 1, [160], 1), costs(kron(), 1, [400, 24], 50)]
        {
            assert_eq!(found.waits, 1, "{found:?}");
        }
    });
}
