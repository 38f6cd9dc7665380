//! What an optimizer's step costs a GPU. The benchmark `gpu_step` and a test share this.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};

use burn::cubecl::logging::{LaunchObservation, LaunchObserver};
use burn::module::Module;
use burn::optim::{GradientsParams, ModuleOptimizer, Optimizer, RecordState, StateSink};
use burn::tensor::{DType, Device, ExecutionError, Tensor, TensorData};
use nys_core::Seed;
use nys_core::internal::host::reads;
use nys_optim::probe::{self, Traffic};
use nys_optim::{NysKron, NysKronState};

/// The steps that are counted: one review interval.
pub const STEPS: usize = 32;
/// The steps before them, in which kernels are compiled and reviews are more frequent.
const WARM_UP: usize = STEPS + 1;

/// After NysKron's first steps, one in so many has a subspace iteration.
const CYCLE: usize = 4;
/// The steps that set a parameter's state up. One more comes before the counted ones.
const SETUP_STEPS: usize = 2;

/// The costs of the optimizer alone.
#[derive(Debug, Clone, Copy, Default)]
pub struct Costs {
    /// Kernels launched in a step, after fusion.
    pub launches: f64,
    /// Reads from the device in all the steps.
    pub waits: usize,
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
        let (launches_before, reads_before) = (launches.0.load(Ordering::Relaxed), reads());
        model = optimizer.step(1e-3, model, grads);
        device.sync()?;
        if step >= WARM_UP {
            costs.launches += (launches.0.load(Ordering::Relaxed) - launches_before) as f64 / STEPS as f64;
            costs.waits += reads() - reads_before;
        }
    }
    Ok(costs)
}

/// What NysKron's kernels do for one parameter. Counts are means over a cycle of four steps.
#[derive(Debug, Clone, Copy, Default)]
pub struct Counts {
    /// Kernels launched, Burn's own included.
    pub launches: f64,
    /// The same in the step that has the most.
    pub most_launches: usize,
    /// Passes through memory of the parameter's size. Each load and store of such a tensor counts, and so do the
    /// stores of thin matrices and sums, twice, as they are read back. More loads of those come from the cache.
    pub passes: f64,
    /// All numbers loaded from global memory, for each weight.
    pub loads: f64,
    /// The state's bytes for each weight.
    pub state_bytes: f64,
    /// The time that `nys-kernels` takes on the host, in a step of a kind that it has seen before.
    pub host_seconds: f64,
    /// The fewest workgroups of a launch that passes over the parameter, and of any other launch.
    pub fewest_workgroups: [Option<usize>; 2],
}

/// Steps `weights` on `grad`, while the kernels count their own loads and stores. With `keeps_clone`, a clone of the
/// weights outlives each step, as under Burn's `Learner`. Nothing else in the process may use a GPU meanwhile.
pub fn count<const D: usize>(
    optimizer: &NysKron,
    weights: Tensor<D>,
    grad: impl Fn(usize) -> Tensor<D>,
    keeps_clone: bool,
) -> Result<Counts, ExecutionError> {
    let (device, entries) = (weights.device(), weights.shape().num_elements() as f64);
    let launches = Arc::new(Launches::default());
    let _watching = LaunchObservation::new(launches.clone());
    let (mut weights, mut state) = (weights, None);
    let (mut counts, mut host_times) = (Counts::default(), Vec::new());
    for step in 0..=SETUP_STEPS + CYCLE {
        if step == SETUP_STEPS {
            // The steps that this skips are slow on software Vulkan.
            state = state.map(NysKronState::past_the_first_steps);
        }
        let (grad, _clone) = (grad(step), keeps_clone.then(|| weights.clone()));
        device.sync()?;
        if step <= SETUP_STEPS {
            (weights, state) = optimizer.step(1e-3, weights, grad, state);
            continue;
        }
        let before = launches.0.load(Ordering::Relaxed);
        let ((result, host_time), traffic) = probe::count(|| {
            probe::host_time(|| {
                let result = optimizer.step(1e-3, weights, grad, state);
                device.sync().map(|()| result)
            })
        });
        host_times.push(host_time);
        (weights, state) = result?;
        let launched = launches.0.load(Ordering::Relaxed) - before;
        let Traffic { whole_loads, whole_stores, small_loads, small_stores, fewest_workgroups } = traffic;
        for (fewest, found) in counts.fewest_workgroups.iter_mut().zip(fewest_workgroups) {
            *fewest = fewest.iter().copied().chain(found).min();
        }
        counts.launches += launched as f64 / CYCLE as f64;
        counts.most_launches = counts.most_launches.max(launched);
        counts.passes += (whole_loads + whole_stores + 2 * small_stores) as f64 / (entries * CYCLE as f64);
        counts.loads += (whole_loads + small_loads) as f64 / (entries * CYCLE as f64);
    }
    let mut record = StateSink::default();
    state.iter().for_each(|state| state.state_flatten("", &mut record));
    let bytes: usize = record.tensors.iter().map(|(_, data)| data.as_bytes().len()).sum();
    host_times.sort();
    let host_seconds = host_times[CYCLE / 2].as_secs_f64();
    Ok(Counts { host_seconds, state_bytes: bytes as f64 / entries, ..counts })
}

/// A gradient of `shape` and `dtype` that is noise in one row in `stride`, and zero in the others.
pub fn noisy_rows(
    shape: [usize; 2],
    stride: usize,
    dtype: DType,
    device: &Device,
) -> impl Fn(usize) -> Tensor<2> {
    let [rows, columns] = shape;
    let noise: Vec<f32> = Seed::new(0).normals().take(rows * columns).map(|value| value as f32).collect();
    move |step| {
        let mut values = noise.clone();
        values.rotate_left(step * 7 % noise.len());
        let rows = values.chunks_mut(columns).enumerate();
        rows.filter(|(row, _)| !(row + step).is_multiple_of(stride)).for_each(|(_, row)| row.fill(0.0));
        Tensor::from_data(TensorData::new(values, shape).convert_dtype(dtype), (device, dtype))
    }
}
