//! f32 on the device under test, against f64 on a CPU. f64 always takes the tensor operations. Other precisions
//! take the host's kernels on a CPU, and CubeCL's on a GPU.

use burn::optim::Optimizer;
use burn::tensor::{DType, Device, Tensor, TensorData};
use nys_optim::{NysKronConfig, Space, StepPath};

use super::{config, kernels, path, ranks};
use crate::support::{alone, assert_near, device, host, normals, storing_device, wide_device};

/// What gradients are like. All have a few large directions. One has a NaN, and one an infinity.
#[derive(Debug, Clone, Copy, PartialEq)]
enum Gradients {
    Dense,
    /// They are laid out by columns, and so are the first weights.
    Strided,
    /// They touch about one row in eight, drawn at random.
    Sparse,
    /// They never change, so the plain update has a share of the step. The first matrix of a stack has none.
    Steady,
}

#[derive(Debug, Clone)]
struct Case {
    config: NysKronConfig,
    shape: [usize; 3],
    gradients: Gradients,
    steps: u64,
    /// What must run it, unless it is in f64.
    path: StepPath,
}

/// What a run ends with.
#[derive(Debug, PartialEq)]
struct Outcome {
    change: Vec<f64>,
    ranks: Option<[usize; 2]>,
    ignored: u64,
}

/// Normal numbers that every precision holds exactly. They are small, so that rounding takes little of a change.
fn coarse(seed: u64, count: usize) -> Vec<f64> {
    normals(seed, count).into_iter().map(|value| (value * 8.0).round() / 64.0).collect()
}

impl Case {
    fn new(config: NysKronConfig, shape: [usize; 3], gradients: Gradients) -> Self {
        Self { config, shape, gradients, steps: 14, path: kernels() }
    }

    fn gradient(&self, step: u64) -> Vec<f64> {
        let [matrices, rows, columns] = self.shape;
        let is_steady = self.gradients == Gradients::Steady;
        let (left, right) = (normals(1, 3 * matrices * rows), normals(2, 3 * columns));
        let sizes = normals(if is_steady { 10 } else { 10 + step }, 3);
        let mut values = normals(100 + step, matrices * rows * columns);
        let is_touched: Vec<bool> =
            normals(200 + step, matrices * rows).iter().map(|&it| it > 1.15).collect();
        for (index, value) in values.iter_mut().enumerate() {
            let (row, column) = (index / columns, index % columns);
            let signal: f64 = (0..3).map(|k| left[3 * row + k] * sizes[k] * right[3 * column + k]).sum();
            let is_silent = (self.gradients == Gradients::Sparse && !is_touched[row])
                || (is_steady && matrices > 1 && row < rows);
            // Half precision holds these exactly.
            *value = if is_silent { 0.0 } else { ((*value + signal) * 32.0).round() / 32.0 };
        }
        let last = values.len() - 1;
        match step {
            2 => values[last] = f64::NAN,
            5 => values[last / 2] = f64::NEG_INFINITY,
            _ => {}
        }
        values
    }

    fn run(&self, dtype: DType, device: &Device) -> Outcome {
        let [matrices, rows, columns] = self.shape;
        let upload = |values: Vec<f64>| {
            let data = TensorData::new(values, self.shape).convert_dtype(dtype);
            let tensor = Tensor::<3>::from_data(data, (&device.clone().inner(), dtype));
            if self.gradients != Gradients::Strided {
                return tensor;
            }
            tensor.reshape([matrices, columns, rows]).transpose()
        };
        let optim = self.config.clone().with_weight_decay(0.1).with_refresh_interval(8).build().unwrap();
        let start = upload(coarse(0, matrices * rows * columns));
        let (mut weights, mut state) = (start.clone(), None);
        for step in 0..self.steps {
            let grad = upload(self.gradient(step));
            (weights, state) = if matrices == 1 {
                let (weights, state) =
                    optim.step(0.1, weights.squeeze_dim::<2>(0), grad.squeeze_dim(0), state);
                (weights.unsqueeze(), state)
            } else {
                optim.step(0.1, weights, grad, state)
            };
        }
        let expected = if dtype == DType::F64 { StepPath::TensorOperations } else { self.path };
        assert_eq!(state.as_ref().map(path), Some(expected), "{self:?}");
        let change =
            host(weights).into_iter().zip(host(start)).map(|(after, before)| after - before).collect();
        Outcome { change, ranks: ranks(&state.unwrap()), ignored: optim.ignored_gradients() }
    }

    /// Checks the kernel of `device` in `dtype`, and returns the ranks that it ends with.
    fn check(&self, dtype: DType, device: &Device) -> Option<[usize; 2]> {
        let (kernel, tensors) = (self.run(dtype, device), self.run(DType::F64, &wide_device()));
        // bf16 has eight bits, and both half precisions keep their momentum in it.
        assert_near(&kernel.change, &tensors.change, if dtype == DType::F32 { 2e-3 } else { 2e-2 }, self);
        assert_eq!((kernel.ranks, kernel.ignored), (tensors.ranks, tensors.ignored), "{self:?}");
        assert!(kernel.ignored > 0);
        kernel.ranks
    }
}

/// With a short `beta_2`, the squares often fall below their peak.
fn with_options() -> NysKronConfig {
    config().with_beta_2(0.5).with_amsgrad(true).with_cautious_weight_decay(true)
}

#[test]
fn the_kernel_equals_the_tensor_operations() {
    let check = |config, shape, gradients| Case::new(config, shape, gradients).check(DType::F32, &device());
    // Whole vectors and ragged ones, one block and several shares, a vector, a head of two classes, and a stack.
    let shapes = [
        [1, 64, 64],
        [1, 37, 115],
        [1, 130, 10],
        [1, 3, 50],
        [1, 301, 250],
        [1, 1, 999],
        [1, 70, 2],
        [3, 20, 70],
    ];
    for shape in shapes {
        check(config(), shape, Gradients::Dense);
        check(with_options(), shape, Gradients::Dense);
    }
    for shape in [[1, 37, 115], [3, 20, 70]] {
        assert_eq!(check(config().with_rank(5), shape, Gradients::Strided), Some([8, 5]));
        assert!(check(config(), shape, Gradients::Steady).is_some());
    }
    assert_eq!(check(config(), [1, 200, 70], Gradients::Sparse), None);
    assert_eq!(check(with_options(), [1, 200, 70], Gradients::Sparse), None);
}

/// Software Vulkan takes a minute or two to compile for each, so `every_backend` has only one such matrix.
#[test]
fn more_matrices_in_half_precision_equal_the_tensor_operations() {
    let (ragged, stack) = ([1, 141, 203], [2, 140, 132]);
    for (shape, dtype) in [(ragged, DType::F16), (stack, DType::BF16), (stack, DType::F16)] {
        Case::new(config(), shape, Gradients::Dense).check(dtype, &storing_device());
    }
}

#[test]
fn the_dense_stage_equals_the_tensor_operations() {
    for shape in [[1, 130, 203], [2, 150, 128]] {
        let case =
            Case { steps: 5, ..Case::new(config().with_newton_schulz_steps(2), shape, Gradients::Dense) };
        case.check(DType::F32, &device());
    }
}

/// On a GPU, its sketch has no room in shared memory. So it takes tensor operations between a vector's kernels.
#[test]
fn a_matrix_of_too_high_a_rank_for_the_kernels_is_stepped_all_the_same() {
    let path = if kernels() == StepPath::GpuKernels { StepPath::TensorOperations } else { kernels() };
    let case = Case { steps: 5, path, ..Case::new(config().with_rank(130), [1, 130, 140], Gradients::Dense) };
    assert_eq!(case.check(DType::F16, &storing_device()), Some([8, 130]));
}

/// In f32 it would pass the largest buffer of software Vulkan.
#[test]
#[ignore = "takes minutes, and 8 GB"]
fn gpt_2s_table_of_tokens_equals_the_tensor_operations() {
    for gradients in [Gradients::Dense, Gradients::Sparse] {
        let case = Case { steps: 5, ..Case::new(config(), [1, 50_257, 768], gradients) };
        assert_eq!(case.check(DType::BF16, &storing_device()).is_some(), gradients == Gradients::Dense);
    }
}

/// Their sums are too long for one loop of a GPU.
#[test]
fn long_shapes_equal_the_tensor_operations() {
    for shape in [[1, 66_000, 3], [1, 3, 132_000], [1, 1, 270_000]] {
        let case = Case { steps: 5, ..Case::new(config().with_rank(2), shape, Gradients::Dense) };
        case.check(DType::F32, &device());
    }
}

#[test]
fn a_result_does_not_depend_on_the_number_of_threads() {
    let case = Case {
        steps: 6,
        path: StepPath::CpuKernels,
        ..Case::new(with_options(), [1, 600, 240], Gradients::Dense)
    };
    let [one, three] = [1, 3].map(|threads| {
        let pool = rayon::ThreadPoolBuilder::new().num_threads(threads).build().unwrap();
        pool.install(|| case.run(DType::F32, &wide_device()))
    });
    assert_eq!(one, three);
}

#[test]
fn the_host_works_in_the_weights_own_buffer() {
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
        train([192, 400]);
        let before = MEMORY.current_usage();
        let optim = train([24, 30_000]);
        let held = MEMORY.current_usage().saturating_sub(before);
        drop(optim);
        let left = MEMORY.current_usage().saturating_sub(before);
        assert!(held > 2_000_000 && left < held / 20, "{held} bytes, and then {left}");
    });
}

#[test]
fn adams_step_in_half_precision_makes_no_copy_in_f32() {
    const SHAPE: [usize; 2] = [2000, 256];
    alone(|| {
        let device = crate::support::half_device(DType::BF16).inner();
        let half = |seed| {
            let data = TensorData::new(normals(seed, SHAPE[0] * SHAPE[1]), SHAPE).convert_dtype(DType::BF16);
            Tensor::<2>::from_data(data, (&device, DType::BF16))
        };
        // One row has a gradient, so it is a table, and keeps to Adam's step.
        let grad = |seed| half(0).zeros_like().slice_assign([0..1, 0..SHAPE[1]], half(seed).narrow(0, 0, 1));
        let optim = config().build().unwrap();
        let (weights, state) = optim.step(0.1, half(0), grad(1), None);
        let (grad, before) = (grad(2), MEMORY.current_usage());
        MEMORY.reset_peak_usage();
        optim.step(0.1, weights, grad, state);
        let extra = MEMORY.peak_usage().saturating_sub(before);
        assert!(extra < SHAPE[0] * SHAPE[1], "{extra} bytes");
    });
}

mod every_backend {
    use super::*;

    #[test]
    fn an_f32_matrix_of_several_workgroups_equals_the_tensor_operations() {
        for config in [config(), config().with_beta_2(0.5).with_amsgrad(true)] {
            assert_eq!(
                Case::new(config, [1, 150, 203], Gradients::Dense).check(DType::F32, &device()),
                Some([8, 16])
            );
        }
    }

    #[test]
    fn half_precision_equals_the_tensor_operations() {
        // Its rows end within a word.
        Case::new(config(), [1, 141, 203], Gradients::Dense).check(DType::BF16, &storing_device());
        for dtype in [DType::BF16, DType::F16] {
            Case::new(config(), [1, 1, 999], Gradients::Dense).check(dtype, &storing_device());
            Case::new(with_options(), [1, 300, 70], Gradients::Sparse).check(dtype, &storing_device());
        }
    }

    #[test]
    fn a_step_spares_the_clones_of_its_tensors() {
        let random = |seed| crate::kron::random(seed, [40, 30]);
        let (optim, mut state) = (config().build().unwrap(), None);
        for step in 0..5 {
            let (weights, grad) = (random(0), random(step + 1));
            let [first, again] =
                [(); 2].map(|()| optim.step(0.1, weights.clone(), grad.clone(), state.clone()));
            assert_eq!(host(first.0), host(again.0));
            assert_eq!((host(weights), host(grad)), (host(random(0)), host(random(step + 1))));
            state = first.1;
        }
    }
}
