//! `nys-kernels` as another optimizer's author uses it.

#[path = "../../crates/nys-kernels/examples/muon.rs"]
#[expect(dead_code, reason = "its `main` runs as a doctest")]
mod muon;

use burn::optim::{MuonConfig, Optimizer};
use burn::tensor::{DType, Device, Tensor, TensorData};
use muon::Muon;
use nys_kernels::Source::{Of, Take};
use nys_kernels::{Factor, Fallback, Label, Machine, Operands, Path, Scratch, Step, gpu_schedule};

use crate::support::{assert_near, device, host, kernel_path, normals, wide_device};

const LEARNING_RATE: f64 = 0.02;

fn random<const D: usize>(seed: u64, shape: [usize; D], dtype: DType, device: &Device) -> Tensor<D> {
    let data = TensorData::new(normals(seed, shape.iter().product()), shape).convert_dtype(dtype);
    Tensor::from_data(data, (&device.clone().inner(), dtype))
}

/// The weights after three steps from zero, and the path of each.
fn ours(stack: [usize; 3], dtype: DType, device: &Device) -> (Vec<f64>, Vec<Path>) {
    let zeros = || random(0, stack, dtype, device).zeros_like();
    let (mut weights, mut state, mut paths) = (zeros(), zeros().into(), Vec::new());
    for step in 0..3 {
        let operands = Operands { weights, gradient: random(step, stack, dtype, device), stack, state };
        let stepped = nys_kernels::run(&Muon { learning_rate: LEARNING_RATE }, operands, &Scratch::default());
        assert_eq!(stepped.output, Ok(()));
        (weights, state) = (stepped.weights, stepped.state);
        paths.push(stepped.path);
    }
    (host(weights), paths)
}

/// The same by Burn's Muon in f64, on each matrix of the stack.
fn burns(stack: [usize; 3]) -> Vec<f64> {
    let of_matrix = |index: usize| {
        let gradient =
            |step| random(step, stack, DType::F64, &wide_device()).narrow(0, index, 1).squeeze_dim::<2>(0);
        let muon = MuonConfig::new().build();
        let step = |(weights, state), step| muon.step(LEARNING_RATE, weights, gradient(step), state);
        host((0..3).fold((gradient(0).zeros_like(), None), step).0)
    };
    (0..stack[0]).flat_map(of_matrix).collect()
}

#[test]
fn muon_matches_burns_by_kernels_and_by_tensor_operations() {
    // One workgroup, and several; wide, and tall; a stack.
    for stack in [[1, 10, 23], [1, 290, 70], [2, 66, 260]] {
        let expected = burns(stack);
        let (found, paths) = ours(stack, DType::F32, &device());
        assert_eq!(paths, [kernel_path(); 3]);
        assert_near(&found, &expected, 1e-4, stack);

        let (found, paths) = ours(stack, DType::F64, &wide_device());
        assert_eq!(paths, [Path::Tensors(Fallback::Precision(DType::F64)); 3]);
        assert_near(&found, &expected, 1e-4, stack);
    }
}

#[test]
fn muons_schedule_has_its_products_between_launches() {
    let (stack, matrix) = ([1, 128, 512], random(0, [1, 128, 512], DType::F32, &device()));
    let operands =
        Operands { weights: matrix.clone(), gradient: matrix.clone(), stack, state: matrix.into() };
    let schedule = gpu_schedule(&Muon { learning_rate: LEARNING_RATE }, &operands).unwrap();
    // Each of five iterations has three products and two launches. The norm takes two more.
    assert_eq!(["matmul", "launch"].map(|task| schedule.matches(task).count()), [15, 12], "{schedule}");
}

/// Multiplies the gradient by itself, which only a square one allows.
struct Squared;

impl Step for Squared {
    type State<T: Clone> = ();
    type Output = ();

    fn map_state<T: Clone, U: Clone>((): (), _: impl FnMut(Label, T) -> U) {}

    fn run<M: Machine>(&self, machine: &M, weights: &mut M::Matrix, gradient: M::Matrix, (): &mut ()) {
        let square = machine.matmul(Factor::Plain(&gradient), Factor::Plain(&gradient));
        machine.update(weights, [Take(square), Of(&gradient)], |weight, [square, _]| weight + square);
    }
}

#[test]
fn shapes_that_do_not_go_together_are_an_error_and_leave_the_weights() {
    for (dtype, device) in [(DType::F32, device()), (DType::F64, wide_device())] {
        let weights = random(0, [3, 5], dtype, &device);
        for (stack, operation) in [([1, 3, 5], "matmul"), ([1, 5, 3], "run")] {
            let operands = Operands { weights: weights.clone(), gradient: weights.clone(), stack, state: () };
            let stepped = nys_kernels::run(&Squared, operands, &Scratch::default());
            assert_eq!(stepped.output.unwrap_err().operation, operation);
            assert_eq!(host(stepped.weights), host(weights.clone()));
        }
    }
}
