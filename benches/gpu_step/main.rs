//! NysKron's step on the GPU that Burn finds, beside AdamW's and Muon's. It prints Markdown, to paste into a report.
//!
//! ```sh
//! cargo bench --features wgpu --bench gpu_step              # or `vulkan`, or `cuda`; ends within five minutes
//! cargo bench --features wgpu --bench gpu_step -- no-limit  # takes as long as it needs
//! cargo bench --features wgpu --bench gpu_step -- counts    # launches, loads and memory, in place of times
//! ```

mod checks;
#[path = "../support/costs.rs"]
#[expect(dead_code, reason = "a test reads more of it")]
mod costs;
mod counts;
#[path = "../support/gpt_2.rs"]
mod gpt_2;
mod models;
mod timing;

use std::time::Duration;

use anyhow::{Context, Result, bail};
use burn::tensor::{DType, Device};
use models::{Gpt2, Pictures, Scale};
use nys_optim::probe;

/// A little under five minutes.
const TIME_LIMIT: Duration = Duration::from_secs(290);

fn device() -> Result<Device> {
    #[cfg(feature = "cuda")]
    return Ok(Device::cuda(0));
    #[cfg(not(feature = "cuda"))]
    nys_lab::backend::Backend::Wgpu.device()
}

/// Ends the program at the time limit. Nothing can interrupt a driver that is compiling.
fn limit_the_time() {
    std::thread::spawn(|| {
        std::thread::sleep(TIME_LIMIT);
        println!("\n\nStopped after five minutes. To see the rest, add `-- no-limit`.");
        std::process::exit(0);
    });
}

fn main() -> Result<()> {
    let device = device()?;
    let adapter = probe::adapter(&device).context("Burn's device is no GPU")?;
    println!("Device: {}, through {}", adapter.name, adapter.runtime);
    // Cargo adds `--bench`.
    match std::env::args().skip(1).find(|argument| argument != "--bench").as_deref() {
        None => limit_the_time(),
        Some("no-limit") => {}
        Some("counts") => return counts::print(&device),
        Some(other) => bail!("`{other}` is neither `counts` nor `no-limit`"),
    }

    let scale = if adapter.is_software { Scale::Tiny } else { Scale::Real };
    if adapter.is_software {
        println!(
            "\n**This is software, and no GPU. So the models are tiny, and the times say nothing of a GPU.**"
        );
    }
    let half = [DType::BF16, DType::F16].into_iter().find(|&dtype| device.supports_dtype(dtype));
    if half.is_none() {
        println!("\nThe device calculates in neither half precision.");
    }
    let dtypes: Vec<DType> = [DType::F32].into_iter().chain(half).collect();
    checks::print(scale, &dtypes, &device)?;

    let device = device.autodiff();
    timing::print_header();
    for dtype in dtypes {
        timing::print_row("GPT-2, tied", dtype, || Ok(Gpt2::new(scale, true, &device)));
        timing::print_row("GPT-2, untied", dtype, || Ok(Gpt2::new(scale, false, &device)));
        timing::print_row("ResNet-50", dtype, || Pictures::new(scale, &device));
    }
    Ok(())
}
