//! On a device that only records operations, any attempt to read a result fails.

use burn::optim::{AdamWConfig, Optimizer};
use burn::tensor::{DType, Device, Tensor};
use nys_core::internal::host::{reads, to_host};
use nys_core::{Preconditioner, Sketch, Space};
use nys_optim::NysKronConfig;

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

/// The mean operations in a step of `optim` on a matrix, between two of NysKron's refreshes: all of them,
/// and the products and reductions among them. Fusion merges the others.
fn operations_in_a_step<O: Optimizer>(optim: O) -> [f64; 2] {
    const STEPS: usize = 8;
    let grad = upload(&gaussian(0, 40, 30), DType::F32, &device());
    let step = |state| optim.step(0.1, grad.zeros_like(), grad.clone(), state).1;
    // A step that reads is a refresh, so a whole interval without one follows.
    let mut state = (0..32).fold(None, |state, _| step(state));
    let before = reads();
    for _ in 0..32 {
        if reads() == before {
            state = step(state);
        }
    }
    let before = reads();
    let operations = record(|device| {
        let grad = grad.clone().to_device(device);
        let mut state = state.map(|state| O::to_device::<2>(state, device));
        let mut weights: Tensor<2> = grad.clone();
        for _ in 0..STEPS {
            (weights, state) = optim.step(0.1, weights, grad.clone(), state);
        }
        // Any other way to read would panic on this device.
        assert_eq!(reads(), before);
        assert!(to_host(weights).is_err(), "this device must refuse reads");
    });
    let is_heavy = |operation: &&String| {
        ["Matmul(", "Sum(", "SumDim(", "MaxDim("].iter().any(|name| operation.contains(name))
    };
    [operations.len(), operations.iter().filter(is_heavy).count()].map(|count| count as f64 / STEPS as f64)
}

#[test]
fn kron_takes_few_operations_and_no_wait_between_refreshes() {
    let adamw = operations_in_a_step(AdamWConfig::new().build());
    let kron = operations_in_a_step(NysKronConfig::new().build().unwrap());
    println!("operations in a step: AdamW {adamw:?}, NysKron {kron:?}");
    assert_eq!(adamw, [15.0, 0.0]);
    assert!(kron[0] <= 74.0 && (4.0..=12.0).contains(&kron[1]), "{kron:?}");
}
