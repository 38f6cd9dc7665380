//! On a device that only records operations, any attempt to read a result fails.

use burn::optim::Optimizer;
use burn::tensor::{DType, Device, Tensor};
use nys_core::internal::host::{reads, to_host};
use nys_core::{Preconditioner, Sketch, Space};
use nys_optim::{NysKron, NysKronConfig};

use crate::support::dense::{gaussian, upload};
use crate::support::device;

/// Runs `work` on a recording device, and returns the operations that it recorded, but for views and their like, which
/// launch nothing.
fn record(work: impl FnOnce(&Device)) -> Vec<String> {
    let device = Device::capture();
    let captured = device.capture_scope(|scope| {
        work(&device);
        scope.complete([], [])
    });
    let computes = |operation: &String| {
        let views = ["Reshape(", "SwapDims(", "Permute(", "Expand(", "Drop(", "Init(", "Empty("];
        !views.iter().any(|view| operation.contains(view))
    };
    captured
        .unwrap()
        .graph
        .operations
        .iter()
        .map(|operation| format!("{operation:?}"))
        .filter(computes)
        .collect()
}

#[test]
fn applying_the_preconditioner_reads_nothing_back() {
    let operations = record(|device| {
        let space = Space::new(3, DType::F32, device).unwrap();
        let sketch =
            Sketch::from_parts(space.clone(), vec![space.tensor(vec![1.0, 0.0, 0.0], [1, 3])], vec![2.0])
                .unwrap();
        let result = Preconditioner::new(sketch, 0.1).unwrap().apply(space.zeros()).unwrap();
        assert!(to_host(result).is_err(), "this device must refuse reads");
    });
    assert!(operations.len() > 3);
}

#[test]
fn kron_takes_no_wait_between_reviews() {
    const STEPS: usize = 8;
    let optim = NysKronConfig::new().build().unwrap();
    let grad = upload(&gaussian(0, 40, 30), DType::F32, &device());
    let step = |state| optim.step(0.1, grad.zeros_like(), grad.clone(), state).1;
    // The 32nd step ends with a review, which a GPU finishes in the next.
    let state = (0..33).fold(None, |state, _| step(state));
    let before = reads();
    let operations = record(|device| {
        let grad = grad.clone().to_device(device);
        let mut state = state.map(|state| NysKron::to_device::<2>(state, device));
        let mut weights: Tensor<2> = grad.clone();
        for _ in 0..STEPS {
            (weights, state) = optim.step(0.1, weights, grad.clone(), state);
        }
        // Any other way to read would panic on this device.
        assert_eq!(reads(), before);
        assert!(to_host(weights).is_err(), "this device must refuse reads");
    });
    let products = operations.iter().filter(|operation| operation.contains("Matmul(")).count();
    // Each step has four projections, four expansions, and three small products for Cholesky QR. Every fourth also
    // takes a step of subspace iteration, by three more and two rounds of Cholesky QR.
    assert_eq!(products, (4 + 4 + 3) * STEPS + (3 + 2 * 2) * (STEPS / 4));
}
