//! What an optimizer's step costs a GPU. The benchmark `gpu_step` and a test share this.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::Instant;

use burn::cubecl::logging::{LaunchObservation, LaunchObserver};
use burn::module::Module;
use burn::optim::{GradientsParams, ModuleOptimizer};
use burn::tensor::{ExecutionError, Tensor};
use nys_core::internal::host::reads;

/// The steps that are counted: one refresh interval.
pub const STEPS: usize = 32;
/// The steps before them, in which kernels are compiled and reviews are more frequent.
const WARM_UP: usize = STEPS + 1;

/// The costs of the optimizer alone. All but `waits` are means over the steps.
#[derive(Debug, Clone, Copy, Default)]
pub struct Costs {
    /// Kernels launched, after fusion.
    pub launches: f64,
    /// Reads from the device in all the steps.
    pub waits: usize,
    /// From an idle device to an idle device.
    pub seconds: f64,
}

#[derive(Default)]
struct Launches(AtomicUsize);

impl LaunchObserver for Launches {
    fn launched(&self, _: &'static str) {
        self.0.fetch_add(1, Ordering::Relaxed);
    }
}

/// Trains `model` on the `loss` of each step's number. Nothing else in the process may use a GPU meanwhile.
pub fn measure<M: Module>(
    mut optimizer: ModuleOptimizer,
    mut model: M,
    loss: impl Fn(&M, usize) -> Tensor<1>,
) -> Result<Costs, ExecutionError> {
    let device = model.devices().remove(0);
    let launches = Arc::new(Launches::default());
    let _watching = LaunchObservation::new(launches.clone());
    let mut costs = Costs::default();
    for step in 0..WARM_UP + STEPS {
        let grads = GradientsParams::from_grads(loss(&model, step).backward(), &model);
        device.sync()?;
        let (launches_before, reads_before, start) =
            (launches.0.load(Ordering::Relaxed), reads(), Instant::now());
        model = optimizer.step(1e-3, model, grads);
        device.sync()?;
        if step >= WARM_UP {
            costs.seconds += start.elapsed().as_secs_f64() / STEPS as f64;
            costs.launches += (launches.0.load(Ordering::Relaxed) - launches_before) as f64 / STEPS as f64;
            costs.waits += reads() - reads_before;
        }
    }
    Ok(costs)
}
