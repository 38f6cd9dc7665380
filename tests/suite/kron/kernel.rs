//! The kernel that CPU backends get in f32, against the tensor operations that f64 gets.

use burn::optim::Optimizer;
use burn::tensor::{DType, Tensor};
use nys_optim::{NysKronConfig, Space};

use super::config;
use crate::support::{alone, assert_near, host, normals, wide_device};

/// The weights' change over `steps` steps. Gradients have a few large directions, and the third is NaN.
fn change(config: &NysKronConfig, shape: [usize; 3], steps: u64, dtype: DType) -> Vec<f64> {
    let space = Space::new(1, dtype, &wide_device()).unwrap();
    let random = |seed, shape: [usize; 3]| space.tensor(normals(seed, shape.iter().product()), shape);
    let [matrices, rows, columns] = shape;
    let (left, right) = (random(1, [matrices, rows, 3]), random(2, [matrices, 3, columns]));
    let optim = config.clone().with_weight_decay(0.1).with_refresh_interval(8).build().unwrap();
    let start = random(0, shape);
    let (mut weights, mut state) = (start.clone(), None);
    for step in 0..steps {
        let signal = left.clone().matmul(random(10 + step, [matrices, 3, 3])).matmul(right.clone());
        let grad = (signal + random(100 + step, shape)) * if step == 2 { f64::NAN } else { 1.0 };
        (weights, state) = if matrices == 1 {
            let flat = |tensor: Tensor<3>| tensor.reshape([rows, columns]);
            let (weights, state) = optim.step(0.1, flat(weights), flat(grad), state);
            (weights.reshape(shape), state)
        } else {
            optim.step(0.1, weights, grad, state)
        };
    }
    host(weights - start)
}

/// With a short `beta_2`, the squares often fall below their peak.
fn with_options() -> NysKronConfig {
    config().with_beta_2(0.5).with_amsgrad(true).with_cautious_weight_decay(true)
}

#[test]
fn the_kernel_equals_the_tensor_operations() {
    // Whole vectors and ragged ones, one block and several shares, a vector and a stack.
    for shape in [[1, 64, 64], [1, 37, 115], [1, 130, 10], [1, 3, 50], [1, 301, 250], [1, 1, 99], [3, 20, 33]]
    {
        for config in [config(), with_options()] {
            let [kernel, tensors] = [DType::F32, DType::F64].map(|dtype| change(&config, shape, 14, dtype));
            assert_near(&kernel, &tensors, 2e-3, (shape, config));
        }
    }
}

#[test]
fn a_result_does_not_depend_on_the_number_of_threads() {
    let [one, three] = [1, 3].map(|threads| {
        let pool = rayon::ThreadPoolBuilder::new().num_threads(threads).build().unwrap();
        pool.install(|| change(&with_options(), [1, 600, 240], 6, DType::F32))
    });
    assert_eq!(one, three);
}

#[test]
fn a_step_works_in_the_weights_own_buffer_and_spares_its_clones() {
    let space = Space::new(1, DType::F32, &wide_device()).unwrap();
    let random = |seed| space.tensor(normals(seed, 40 * 30), [40, 30]);
    let (optim, mut state) = (config().build().unwrap(), None);
    let mut data = random(0).into_data();
    let address = data.as_bytes().as_ptr();
    for step in 1..6 {
        let weights;
        (weights, state) = optim.step(0.1, Tensor::<2>::from_data(data, space.device()), random(step), state);
        data = weights.into_data();
        assert_eq!(data.as_bytes().as_ptr(), address);
    }

    let (weights, grad) = (random(0), random(1));
    let [first, again] =
        [(); 2].map(|()| host(optim.step(0.1, weights.clone(), grad.clone(), state.clone()).0));
    assert_eq!(first, again);
    assert_eq!((host(weights), host(grad)), (host(random(0)), host(random(1))));
}

#[global_allocator]
static MEMORY: peak_alloc::PeakAlloc = peak_alloc::PeakAlloc;

#[test]
fn the_kernels_memory_is_freed_with_the_optimizer() {
    alone(|| {
        let space = Space::new(1, DType::F32, &wide_device()).unwrap();
        let train = |shape: [usize; 2]| {
            let (optim, grad) =
                (config().build().unwrap(), space.tensor(normals(0, shape[0] * shape[1]), shape));
            (0..2).fold(None, |state, _| optim.step(0.1, grad.clone(), grad.clone(), state).1);
            optim
        };
        // Threads and their scratch memory start here.
        train([96, 2000]);
        let before = MEMORY.current_usage();
        let optim = train([96, 6000]);
        let held = MEMORY.current_usage().saturating_sub(before);
        drop(optim);
        let left = MEMORY.current_usage().saturating_sub(before);
        assert!(held > 2_000_000 && left < held / 20, "{held} bytes, and then {left}");
    });
}
