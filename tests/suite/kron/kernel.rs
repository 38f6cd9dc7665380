//! The kernel that CPU backends get in f32, against the tensor operations that f64 gets.

use burn::optim::Optimizer;
use burn::tensor::{DType, Tensor};
use nys_optim::Space;

use super::config;
use crate::support::{assert_near, host, normals, wide_device};

/// The weights' change over `steps` steps. Gradients have a few large directions, and the third is NaN.
fn change(shape: [usize; 3], steps: u64, dtype: DType) -> Vec<f64> {
    let space = Space::new(1, dtype, &wide_device()).unwrap();
    let random = |seed, shape: [usize; 3]| space.tensor(normals(seed, shape.iter().product()), shape);
    let [matrices, rows, columns] = shape;
    let (left, right) = (random(1, [matrices, rows, 3]), random(2, [matrices, 3, columns]));
    let optim = config().with_weight_decay(0.1).with_refresh_interval(8).build().unwrap();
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

#[test]
fn the_kernel_equals_the_tensor_operations() {
    // Whole vectors and ragged ones, one block and several shares, a vector and a stack.
    for shape in [[1, 64, 64], [1, 37, 115], [1, 130, 10], [1, 3, 50], [1, 301, 250], [1, 1, 99], [3, 20, 33]]
    {
        assert_near(&change(shape, 14, DType::F32), &change(shape, 14, DType::F64), 2e-3, shape);
    }
}

#[test]
fn a_result_does_not_depend_on_the_number_of_threads() {
    let [one, three] = [1, 3].map(|threads| {
        let pool = rayon::ThreadPoolBuilder::new().num_threads(threads).build().unwrap();
        pool.install(|| change([1, 600, 240], 6, DType::F32))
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
