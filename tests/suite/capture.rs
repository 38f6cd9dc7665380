//! On a device that only records operations, any attempt to read a result fails.

use burn::optim::Optimizer;
use burn::tensor::{DType, Device, Tensor};
use nys_core::internal::to_host;
use nys_core::{Preconditioner, Sketch, Space};
use nys_optim::{NysKron, NysKronConfig};

use crate::support::dense::{gaussian, upload};
use crate::support::device;

/// Runs `work` on a recording device, and returns how many operations it recorded.
fn record(work: impl FnOnce(&Device)) -> usize {
    let device = Device::capture();
    let captured = device.capture_scope(|scope| {
        work(&device);
        scope.complete([], [])
    });
    captured.unwrap().graph.operations.len()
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
    assert!(operations > 3);
}

#[test]
fn kron_reads_nothing_back_between_refreshes() {
    let (optim, grad) = (
        NysKronConfig::new().with_refresh_interval(8).build().unwrap(),
        upload(&gaussian(0, 40, 30), DType::F32, &device()),
    );
    let refreshed =
        (0..8).fold(None, |state, _| optim.step(0.1, grad.zeros_like(), grad.clone(), state).1).unwrap();
    let operations = record(|device| {
        let (grad, mut state) =
            (grad.clone().to_device(device), Some(NysKron::to_device::<2>(refreshed, device)));
        let mut weights: Tensor<2> = grad.zeros_like();
        for _ in 0..7 {
            (weights, state) = optim.step(0.1, weights, grad.clone(), state);
        }
        assert!(to_host(weights).is_err(), "this device must refuse reads");
    });
    assert!(operations > 7 * 10);
}
