//! What an optimizer's step costs a GPU. The benchmark `gpu_step` and the test of its limits share this.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::Instant;

use burn::cubecl::logging::{LaunchObservation, LaunchObserver};
use burn::module::Module;
use burn::optim::{GradientsParams, ModuleOptimizer};
use burn::tensor::{ExecutionError, Tensor};
use nys_core::internal::host::reads;
use nys_core::internal::traffic::{ENTRIES, SCRATCH};

/// The steps that are counted: one refresh interval.
pub const STEPS: usize = 32;
/// The steps before them, in which kernels are compiled and ranks grow.
const WARM_UP: usize = 2 * STEPS + 1;

/// The costs of the optimizer alone. All but `waits` are means over the steps.
#[derive(Debug, Clone, Copy, Default)]
pub struct Costs {
    /// Kernels launched, after fusion.
    pub launches: f64,
    /// How often NysKron's kernels read or write a tensor of the parameter's size.
    pub passes: f64,
    /// What they read and write besides, in the same unit.
    pub scratch_passes: f64,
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
    let (device, weights) = (model.devices().remove(0), model.num_params());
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
        let [entries, scratch] = [&ENTRIES, &SCRATCH].map(|count| count.take() as f64 / weights as f64);
        if step >= WARM_UP {
            costs.seconds += start.elapsed().as_secs_f64() / STEPS as f64;
            costs.launches += (launches.0.load(Ordering::Relaxed) - launches_before) as f64 / STEPS as f64;
            costs.passes += entries / STEPS as f64;
            costs.scratch_passes += scratch / STEPS as f64;
            costs.waits += reads() - reads_before;
        }
    }
    Ok(costs)
}
