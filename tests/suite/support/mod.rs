//! What the tests share.

pub mod dense;
pub mod net;
pub mod trainer;

use std::process::Command;

use burn::tensor::{DType, Device, Tensor};
use nys_core::Seed;
use nys_core::internal::host::to_host;
use nys_kernels::Path;
use nys_lab::backend::Backend;

fn chosen_backend() -> Option<String> {
    std::env::var("NYS_BACKEND").ok()
}

/// Whether the device under test is a GPU.
fn is_on_gpu() -> bool {
    matches!(chosen_backend().as_deref(), Some("wgpu" | "cuda"))
}

/// The device under test, with autodiff.
pub fn device() -> Device {
    let backend = match chosen_backend().as_deref() {
        None => Backend::default(),
        Some("flex") => Backend::Flex,
        Some("ndarray") => Backend::Ndarray,
        Some("wgpu") => Backend::Wgpu,
        #[cfg(feature = "cuda")]
        Some("cuda") => return Device::cuda(0).autodiff(),
        Some(other) => panic!("NYS_BACKEND is {other}, which this build lacks"),
    };
    backend.device().unwrap().autodiff()
}

/// The device under test if that is a GPU, and otherwise this build's GPU. It has no autodiff.
#[cfg(feature = "gpu")]
pub fn gpu() -> Device {
    #[cfg(feature = "cuda")]
    if !is_on_gpu() {
        return Device::cuda(0);
    }
    if is_on_gpu() { device().inner() } else { Backend::Wgpu.device().unwrap() }
}

/// A device for f64: the one under test if that works, else the build's first CPU backend.
pub fn wide_device() -> Device {
    if is_on_gpu() { Backend::default().device().unwrap().autodiff() } else { device() }
}

/// A device for the half precision `dtype`: the one under test if it has that, else the build's first.
/// `ndarray` has neither kind, and `wgpu` lacks bf16.
pub fn half_device(dtype: DType) -> Device {
    match (chosen_backend().as_deref(), dtype) {
        (Some("wgpu"), DType::F16) | (Some("cuda"), _) => device(),
        _ => Backend::default().device().unwrap().autodiff(),
    }
}

/// A device that can store either half precision, if not calculate with it: the one under test, but for `ndarray`.
pub fn storing_device() -> Device {
    half_device(DType::F16)
}

/// The kernels of the device under test.
pub fn kernel_path() -> Path {
    if is_on_gpu() { Path::GpuKernels } else { Path::CpuKernels }
}

/// How far two runs of one model may differ. Burn's fusion may group a model's operations in another way the
/// second time, which rounds differently.
pub fn repeat_tolerance() -> f64 {
    if is_on_gpu() { 1e-6 } else { 0.0 }
}

pub fn normals(seed: u64, count: usize) -> Vec<f64> {
    Seed::new(seed).normals().take(count).collect()
}

pub fn host<const D: usize>(tensor: Tensor<D>) -> Vec<f64> {
    to_host(tensor).unwrap()
}

/// `|found - expected| / |expected|`.
pub fn distance(found: &[f64], expected: &[f64]) -> f64 {
    assert_eq!(found.len(), expected.len());
    let error: f64 = found.iter().zip(expected).map(|(a, b)| (a - b).powi(2)).sum();
    (error / expected.iter().map(|x| x * x).sum::<f64>().max(f64::MIN_POSITIVE)).sqrt()
}

#[track_caller]
pub fn assert_near(found: &[f64], expected: &[f64], tolerance: f64, what: impl std::fmt::Debug) {
    let distance = distance(found, expected);
    assert!(distance <= tolerance, "{what:?}: off by {distance:e}, over {tolerance:e}");
}

/// Runs the current test again in a new process, with `role` in [`role`].
pub fn rerun(role: &str) {
    let name = std::thread::current().name().unwrap().to_string();
    let mut command = Command::new(std::env::current_exe().unwrap());
    let output =
        command.args([&name, "--exact", "--include-ignored"]).env("NYS_TEST_ROLE", role).output().unwrap();
    let text = String::from_utf8_lossy(&output.stdout).replace("test result", "inner result");
    assert!(output.status.success() && text.contains(" 1 passed"), "{text}");
}

/// What [`rerun`] gave this process to do, if it started it.
pub fn role() -> Option<String> {
    std::env::var("NYS_TEST_ROLE").ok()
}

/// Runs `body` in a process of its own: Burn's random stream is shared by all threads.
pub fn alone(body: impl FnOnce()) {
    if role().is_some() { body() } else { rerun("alone") }
}

/// The warnings that our crates log during `body`. A process has one logger, so call this once, and [`alone`].
pub fn warnings_of(body: impl FnOnce()) -> Vec<String> {
    struct Lines(std::sync::Mutex<Vec<String>>);
    impl log::Log for Lines {
        fn enabled(&self, metadata: &log::Metadata) -> bool {
            metadata.target().starts_with("nys")
        }

        fn log(&self, record: &log::Record) {
            if self.enabled(record.metadata()) {
                self.0.lock().unwrap().push(record.args().to_string());
            }
        }

        fn flush(&self) {}
    }
    static LINES: Lines = Lines(std::sync::Mutex::new(Vec::new()));
    log::set_logger(&LINES).unwrap();
    log::set_max_level(log::LevelFilter::Warn);
    body();
    LINES.0.lock().unwrap().clone()
}
