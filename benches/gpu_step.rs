//! What NysKron's kernels do for single parameters, and the launches, waits and time of its step beside AdamW's,
//! on the GPU that Burn finds.
//!
//! The second part has a transformer's parameters. The arguments are its width and its layers: `768 12` is GPT-2's size.
//! The third part is the memory of GPT-2's own shapes.

#[path = "support/costs.rs"]
mod costs;
#[path = "support/gpt_2.rs"]
mod gpt_2;

use anyhow::Context;
use burn::module::{Module, Param};
use burn::optim::{AdamWConfig, ModuleOptimizer};
use burn::tensor::{DType, Device, Distribution, Tensor, TensorData};
use costs::{STEPS, count, measure, noisy_rows};
use nys_optim::NysKronConfig;

const WIDTH: usize = 128;
const LAYERS: usize = 2;
/// The table's rows, in widths.
const VOCABULARY: usize = 32;
/// A table's gradient touches one row in this many.
const TABLE_STRIDE: usize = 50;

/// Parameters alone, so that the optimizer's step is nearly all the work.
#[derive(Module, Debug)]
struct Parameters {
    matrices: Vec<Param<Tensor<2>>>,
    vectors: Vec<Param<Tensor<1>>>,
    tables: Vec<Param<Tensor<2>>>,
}

fn parameter<const D: usize>(shape: [usize; D], device: &Device) -> Param<Tensor<D>> {
    Param::from_tensor(Tensor::zeros(shape, device))
}

fn transformer(width: usize, layers: usize, device: &Device) -> Parameters {
    // Four projections of attention, and the two layers after it. Each has a bias, and two norms have two vectors.
    let shapes = [[[width, width]; 4].as_slice(), &[[width, 4 * width], [4 * width, width]]].concat();
    let lengths: Vec<usize> = shapes.iter().map(|shape| shape[1]).chain([width; 4]).collect();
    Parameters {
        matrices: shapes.repeat(layers).into_iter().map(|shape| parameter(shape, device)).collect(),
        vectors: lengths.repeat(layers).into_iter().map(|length| parameter([length], device)).collect(),
        tables: vec![parameter([VOCABULARY * width, width], device)],
    }
}

/// A loss whose gradient is noise.
fn noise<const D: usize>(weights: Tensor<D>) -> Tensor<1> {
    (weights.random_like(Distribution::Normal(0.0, 1.0)) * weights).sum()
}

fn loss(model: &Parameters, step: usize) -> Tensor<1> {
    let few_rows = |table: &Param<Tensor<2>>| {
        let rows = table.dims()[0];
        let touched = (0..rows).map(|row| f32::from((row + step).is_multiple_of(TABLE_STRIDE))).collect();
        noise(
            table.val()
                * Tensor::<2>::from_data(TensorData::new::<f32, _>(touched, [rows, 1]), &table.device()),
        )
    };
    let matrices = model.matrices.iter().map(|matrix| noise(matrix.val()));
    let vectors = model.vectors.iter().map(|vector| noise(vector.val()));
    Tensor::cat(matrices.chain(vectors).chain(model.tables.iter().map(few_rows)).collect(), 0).sum()
}

fn single_parameters(device: &Device) -> anyhow::Result<()> {
    let parameters = [
        ("matrix", [768, 3072], DType::F32),
        ("matrix", [3072, 768], DType::F32),
        ("matrix", [768, 3072], DType::BF16),
        ("matrix", [128, 128], DType::F32),
        ("vector", [1, 3072], DType::F32),
        ("table", [4096, 768], DType::F32),
        ("table", [4096, 768], DType::BF16),
    ];
    println!("{:<26} launches  most  passes  loads an entry  state, bytes a weight", "");
    for (kind, shape, dtype) in parameters {
        let grad = noisy_rows(shape, if kind == "table" { TABLE_STRIDE } else { 1 }, dtype, device);
        let found = count(&NysKronConfig::new().build()?, grad(0), &grad)?;
        println!(
            "{:<26} {:>8.2} {:>5} {:>7.2} {:>15.2} {:>22.2}",
            format!("{kind} {shape:?} {}", dtype.name()),
            found.launches,
            found.most_launches,
            found.passes,
            found.loads,
            found.state_bytes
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

fn main() -> anyhow::Result<()> {
    let mut sizes = std::env::args().skip(1).filter(|argument| !argument.starts_with('-'));
    let width = sizes.next().map_or(Ok(WIDTH), |width| width.parse())?;
    let layers = sizes.next().map_or(Ok(LAYERS), |layers| layers.parse())?;
    anyhow::ensure!(width > 0 && layers > 0, "the width and the layers must be at least 1");
    let device = Device::default();
    println!("{device:?}");
    single_parameters(&device)?;

    let device = device.autodiff();
    println!(
        "\nWidth {width}, {layers} layers. Launches are for one parameter, and waits for {STEPS} steps."
    );
    println!("{:<9} {:<8} launches   waits ms a step", "", "");

    for part in ["matrices", "vectors", "tables", "all"] {
        let optimizers: [(&str, ModuleOptimizer); 2] =
            [("AdamW", AdamWConfig::new().init()), ("NysKron", NysKronConfig::new().init())];
        for (name, optimizer) in optimizers {
            let mut model = transformer(width, layers, &device);
            model.matrices.retain(|_| part == "all" || part == "matrices");
            model.vectors.retain(|_| part == "all" || part == "vectors");
            model.tables.retain(|_| part == "all" || part == "tables");
            let count = model.matrices.len() + model.vectors.len() + model.tables.len();
            let costs = measure(optimizer, model, loss)?;
            println!(
                "{part:<9} {name:<8} {:>8.2} {:>7} {:>9.2}",
                costs.launches / count as f64,
                costs.waits,
                1e3 * costs.seconds
            );
        }
    }
    gpt_2s_memory(&device)
}
