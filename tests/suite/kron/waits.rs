//! Reads from the device. A GPU puts its reviews off, and f64 does so on a CPU too.

use burn::optim::Optimizer;
use burn::tensor::{DType, Device};
use nys_core::internal::host::reads;
use nys_optim::{NysKron, Space};

use super::{config, restored};
use crate::support::{device, host, normals, wide_device};

fn device_for(dtype: DType) -> Device {
    if dtype == DType::F64 { wide_device() } else { device() }
}

/// Steps on parameters of `shapes`, and returns each step's reads for each parameter. The last parameter's
/// gradients are NaN in the steps `broken`.
fn run(optim: &NysKron, shapes: &[[usize; 2]], dtype: DType, steps: u64, broken: &[u64]) -> Vec<Vec<usize>> {
    let space = Space::new(1, dtype, &device_for(dtype)).unwrap();
    let random = |seed, shape: [usize; 2]| space.tensor(normals(seed, shape[0] * shape[1]), shape);
    let mut states = vec![None; shapes.len()];
    let step = |step: u64| {
        let parameter = |(index, state): (usize, &mut Option<_>)| {
            let scale = if index + 1 == shapes.len() && broken.contains(&step) { f64::NAN } else { 1.0 };
            let (weights, grad) =
                (random(index as u64, shapes[index]), random(100 + step, shapes[index]) * scale);
            let before = reads();
            *state = optim.step(0.1, weights, grad, state.take()).1;
            reads() - before
        };
        states.iter_mut().enumerate().map(parameter).collect()
    };
    (0..steps).map(step).collect()
}

#[test]
fn the_whole_model_waits_once_a_refresh() {
    let shapes = [[[20, 18]; 3].as_slice(), &[[1, 18]]].concat();
    let counts = run(&config().build().unwrap(), &shapes, DType::F64, 97, &[]);
    let waits = counts.iter().map(|step| step.iter().sum::<usize>());
    let steps: Vec<usize> = waits.enumerate().flat_map(|(step, waits)| vec![step; waits]).collect();
    assert_eq!(steps, [1, 2, 4, 8, 16, 32, 64, 96]);
}

#[test]
fn gradients_that_are_not_finite_are_counted_with_no_more_waits() {
    let config = config().with_refresh_interval(4);
    for dtype in [DType::F32, DType::F64] {
        for shapes in [&[[6, 5], [1, 5]][..], &[[1, 5], [6, 5]], &[[1, 5]]] {
            let (clean, spoilt) = (config.build().unwrap(), config.build().unwrap());
            let clean_reads = run(&clean, shapes, dtype, 40, &[]);
            assert_eq!(run(&spoilt, shapes, dtype, 40, &[3, 4, 9]), clean_reads);
            assert_eq!(
                (clean.ignored_gradients(), spoilt.ignored_gradients()),
                (0, 3),
                "{dtype:?} {shapes:?}"
            );
        }
    }
}

#[test]
fn a_gradient_that_is_not_finite_is_logged() {
    crate::support::alone(|| {
        let lines = crate::support::warnings_of(|| {
            run(&config().build().unwrap(), &[[6, 5]], DType::F32, 3, &[1]);
        });
        assert!(lines.len() == 1 && lines[0].contains("[6, 5]") && lines[0].contains("NaN"), "{lines:?}");
    });
}

mod every_backend {
    use super::*;

    #[test]
    fn a_state_that_is_stored_with_its_review_under_way_resumes_exactly() {
        for dtype in [DType::F32, DType::F64] {
            let space = Space::new(1, dtype, &device_for(dtype)).unwrap();
            let random = |seed| space.tensor(normals(seed, 70 * 90), [70, 90]);
            let train = |stores: bool| {
                let optim = config().with_refresh_interval(4).build().unwrap();
                let (mut weights, mut state) = (random(0), None);
                for step in 1..11 {
                    (weights, state) = optim.step(0.1, weights, random(step), state);
                    state = state.map(|state| {
                        if stores { restored(&state, space.device(), |_, _| ()).unwrap() } else { state }
                    });
                }
                host(weights)
            };
            assert_eq!(train(true), train(false), "{dtype:?}");
        }
    }
}
