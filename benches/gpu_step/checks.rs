//! Whether the kernels are right on this device.

use anyhow::{Result, ensure};
use burn::optim::Optimizer;
use burn::tensor::{DType, Device, Tensor};
use nys_core::internal::host::to_host;
use nys_optim::{NysKronConfig, probe};

use crate::costs::noisy_rows;
use crate::models::Scale;

/// The first has some hundred workgroups, and the second a few. No side is a whole number of blocks.
const REAL_SHAPE: [usize; 2] = [500, 900];
const TINY_SHAPE: [usize; 2] = [100, 140];
/// Adam's first step, the one that sets up the stages, and some more.
const STEPS: usize = 5;
/// Those of the test suite, for f32 and for half precision.
const TOLERANCES: [f64; 2] = [2e-3, 2e-2];

/// The weights after some steps from zero.
fn trained(scale: Scale, dtype: DType, device: &Device) -> Result<Vec<f64>> {
    let shape = if scale == Scale::Real { REAL_SHAPE } else { TINY_SHAPE };
    let (optimizer, gradient) = (NysKronConfig::new().build()?, noisy_rows(shape, 1, dtype, device));
    let step = |(weights, state), step| optimizer.step(0.1, weights, gradient(step), state);
    let (weights, _) = (0..STEPS).fold((Tensor::zeros(shape, (device, dtype)), None), step);
    Ok(to_host(weights)?)
}

/// Fails if a check does.
pub fn print(scale: Scale, dtypes: &[DType], device: &Device) -> Result<()> {
    println!(
        "\n| Precision | Kernels differ from tensor operations by | Two runs give the same bits |\n|---|---|---|"
    );
    for &dtype in dtypes {
        let (first, stepped_by_kernels) = probe::count(|| trained(scale, dtype, device));
        ensure!(stepped_by_kernels.whole_stores > 0, "the device does not run the kernels");
        let (first, again) = (first?, trained(scale, dtype, device)?);
        let is_repeated = again == trained(scale, dtype, device)?;

        let expected = probe::without_kernels(|| trained(scale, dtype, device))?;
        let squared_norm =
            |values: &mut dyn Iterator<Item = f64>| values.map(|value| value * value).sum::<f64>();
        let error = squared_norm(&mut first.iter().zip(&expected).map(|(found, expected)| found - expected));
        let distance = (error / squared_norm(&mut expected.iter().copied())).sqrt();
        println!("| {} | {distance:.1e} | {} |", dtype.name(), if is_repeated { "yes" } else { "**no**" });
        let is_near = distance <= TOLERANCES[usize::from(dtype != DType::F32)];
        ensure!(
            is_near && is_repeated,
            "the kernels are wrong on this device: please report the lines above"
        );
    }
    Ok(())
}
