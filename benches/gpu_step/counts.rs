//! What NysKron's kernels do for single parameters, and the memory of GPT-2's shapes. These need no real GPU.

use anyhow::Context;
use burn::optim::{AdamWConfig, ModuleOptimizer};
use burn::tensor::{DType, Device};
use nys_optim::NysKronConfig;

use crate::costs::{count, noisy_rows};
use crate::gpt_2;

/// An embedding table's gradient touches one row in this many.
const TABLE_STRIDE: usize = 50;

pub fn print(device: &Device) -> anyhow::Result<()> {
    single_parameters(device)?;
    gpt_2s_memory(device)
}

fn single_parameters(device: &Device) -> anyhow::Result<()> {
    let parameters = [
        ("Matrix", [768, 3072], DType::F32),
        ("Matrix", [768, 768], DType::F32),
        ("Matrix", [64, 64], DType::F32),
        ("Vector", [1, 3072], DType::F32),
        ("Vector", [1, 50_257], DType::F32),
        ("Embedding table", [4096, 768], DType::F32),
        ("Matrix", [50_257, 768], DType::BF16),
    ];
    println!(
        "\n| Parameter | Launches | Workgroups | Passes | Loads | Host, microseconds |\n|---|---|---|---|---|---|"
    );
    for (kind, shape @ [rows, columns], dtype) in parameters {
        let grad = noisy_rows(shape, if kind == "Embedding table" { TABLE_STRIDE } else { 1 }, dtype, device);
        let found = count(&NysKronConfig::new().build()?, grad(0), &grad, false)?;
        println!(
            "| {kind}, {rows} x {columns}, {} | {} | {} | {:.1} | {:.1} | {:.0} |",
            dtype.name(),
            found.launches,
            found.fewest_workgroups[0].unwrap_or_default(),
            found.passes,
            found.loads,
            1e6 * found.host_seconds
        );
    }
    Ok(())
}

/// The bytes that the device's allocator has reserved after some steps. It keeps what it reserves, so that is its peak.
fn reserved(optim: ModuleOptimizer, table_stride: usize, device: &Device) -> anyhow::Result<f64> {
    device.memory_cleanup();
    // Not every device can run AdamW in bf16, whose sizes are the same.
    gpt_2::train(optim, table_stride, DType::F16, device);
    let usage = device.memory_pool_usage().context("the device does not report its memory")?;
    Ok(usage.bytes_reserved as f64)
}

fn gpt_2s_memory(device: &Device) -> anyhow::Result<()> {
    let adamw = reserved(AdamWConfig::new().init(), 1, device)?;
    println!("\nGPT-2 in f16: the device's memory for weights, gradients and the optimizer");
    println!("AdamW {:.0} MB", adamw / 1e6);
    for (table, stride) in gpt_2::TABLES {
        let kron = reserved(NysKronConfig::new().init(), stride, device)?;
        println!("NysKron, a table {table}: {:.0} MB, {:.2} times AdamW's", kron / 1e6, kron / adamw);
    }
    Ok(())
}
