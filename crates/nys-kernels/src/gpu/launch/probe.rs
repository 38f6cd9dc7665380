//! What a benchmark or a test can ask of the GPU's kernels: their use of global memory and of the host's time.

use std::sync::Mutex;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};

use burn::backend::DispatchDevice;
use burn::tensor::Device;
use burn_cubecl::cubecl::prelude::Client;
use nys_core::internal::threads::lock;

static COUNTED: Mutex<Option<Traffic>> = Mutex::new(None);
static HOST_TIME: Mutex<Option<Duration>> = Mutex::new(None);
static KERNELS_ARE_OFF: AtomicBool = AtomicBool::new(false);

/// Mesa's software Vulkan has this in its name.
const SOFTWARE_VULKAN: &str = "llvmpipe";

/// What a device is.
#[derive(Debug, Clone)]
pub struct Adapter {
    /// Such as `NVIDIA H100`.
    pub name: String,
    /// Such as `wgpu<spirv>`.
    pub runtime: String,
    /// Whether it is a CPU that stands in for a GPU.
    pub is_software: bool,
}

/// What `device` is, if it is one of CubeCL's.
pub fn adapter(device: &Device) -> Option<Adapter> {
    let client = client(device)?;
    let name = client.properties().identity.name.clone();
    Some(Adapter { name, runtime: client.name().into(), is_software: is_software(&client) })
}

pub(crate) fn client(device: &Device) -> Option<Client> {
    #[allow(irrefutable_let_patterns, reason = "a build may have no other backend")]
    let DispatchDevice::Cube(device) = device.as_dispatch() else { return None };
    Some(device.client())
}

pub(crate) fn is_software(client: &Client) -> bool {
    client.properties().identity.name.contains(SOFTWARE_VULKAN)
}

/// Runs `work`, during which every step on a GPU takes tensor operations.
pub fn without_kernels<T>(work: impl FnOnce() -> T) -> T {
    /// Turns them on again, also after a panic.
    struct Off;
    impl Drop for Off {
        fn drop(&mut self) {
            KERNELS_ARE_OFF.store(false, Ordering::Relaxed);
        }
    }
    KERNELS_ARE_OFF.store(true, Ordering::Relaxed);
    let _off = Off;
    work()
}

pub(crate) fn kernels_are_on() -> bool {
    !KERNELS_ARE_OFF.load(Ordering::Relaxed)
}

/// Numbers that threads loaded and stored. A vector of four counts as four.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct Traffic {
    /// Loads from tensors of the parameter's size, scratch ones included.
    pub whole_loads: u64,
    /// Stores to those.
    pub whole_stores: u64,
    /// Loads of thin matrices, sums and the parts of sums.
    pub small_loads: u64,
    /// Stores of those.
    pub small_stores: u64,
    /// The fewest workgroups of a launch that passed over a tensor of the parameter's size, and of any other launch.
    pub fewest_workgroups: [Option<usize>; 2],
}

/// The traffic of the kernels that start during `work`. Each of them then waits for the device.
pub fn count<T>(work: impl FnOnce() -> T) -> (T, Traffic) {
    *lock(&COUNTED) = Some(Traffic::default());
    let result = work();
    (result, lock(&COUNTED).take().unwrap_or_default())
}

/// Whether kernels should count.
pub(crate) fn is_counted() -> bool {
    lock(&COUNTED).is_some()
}

/// Adds the counts of one launch, in the order of the fields of [`Traffic`].
pub(crate) fn add(workgroups: usize, [whole_loads, whole_stores, small_loads, small_stores]: [u64; 4]) {
    if let Some(total) = lock(&COUNTED).as_mut() {
        total.whole_loads += whole_loads;
        total.whole_stores += whole_stores;
        total.small_loads += small_loads;
        total.small_stores += small_stores;
        let fewest = &mut total.fewest_workgroups[usize::from(whole_loads == 0)];
        *fewest = Some(fewest.map_or(workgroups, |fewest| fewest.min(workgroups)));
    }
}

/// The time that this crate spends on the host during `work`. That leaves out Burn's queue, CubeCL and the driver.
pub fn host_time<T>(work: impl FnOnce() -> T) -> (T, Duration) {
    *lock(&HOST_TIME) = Some(Duration::ZERO);
    let result = work();
    (result, lock(&HOST_TIME).take().unwrap_or_default())
}

/// Counts `work` as this crate's own.
pub(crate) fn timed<T>(work: impl FnOnce() -> T) -> T {
    let start = lock(&HOST_TIME).map(|_| Instant::now());
    let result = work();
    if let Some(elapsed) = start.map(|start| start.elapsed())
        && let Some(total) = lock(&HOST_TIME).as_mut()
    {
        *total += elapsed;
    }
    result
}
