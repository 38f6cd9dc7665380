//! Peak heap use, counted by the allocator. It fails if a limit in docs/reference/benchmarks.md is passed.
//!
//! The argument `quick` leaves out the largest model, which takes most of the time.

#[path = "support/gpt_2.rs"]
mod gpt_2;

use std::time::Instant;

use burn::module::Param;
use burn::optim::{AdamWConfig, GradientsParams, SgdConfig};
use burn::tensor::{DType, Device, Tensor};
use nys_core::{Preconditioner, Seed, SketchConfig};
use nys_lab::backend::Backend;
use nys_linear::{Dataset, Features, LinearModelConfig};
use nys_optim::*;

#[global_allocator]
static HEAP: peak_alloc::PeakAlloc = peak_alloc::PeakAlloc;

const RANK: usize = 20;
/// The loss is a function of this many sums of the weights, so the model needs little memory of its own.
const GROUPS: usize = 100;

type Model = Param<Tensor<2>>;
type Step = Box<dyn FnMut(Model, usize) -> Model>;

/// The most bytes that `work` holds at once, beyond those held before.
fn peak<T>(work: impl FnOnce() -> T) -> f64 {
    let before = HEAP.current_usage();
    HEAP.reset_peak_usage();
    std::hint::black_box(work());
    (HEAP.peak_usage() - before) as f64
}

fn model(dim: usize, device: &Device) -> Model {
    Param::from_tensor(Tensor::zeros([GROUPS, dim / GROUPS], device))
}

/// Each step has another target, so no run converges.
fn loss(model: &Model, step: usize) -> Tensor<1> {
    let sums = model.val().sum_dim(1).reshape([GROUPS]) / (model.dims()[1] as f64).sqrt();
    let sizes = Tensor::arange(1..GROUPS as i64 + 1, &sums.device()).float();
    ((sums - (step as f64).cos()).square() / sizes).sum()
}

fn grads(model: &Model, step: usize) -> GradientsParams {
    GradientsParams::from_grads(loss(model, step).backward(), model)
}

/// Each optimizer, with a refresh every `interval` steps.
fn optimizers(interval: usize) -> [(&'static str, Step); 5] {
    let mut sgd =
        NysSgdConfig::new().with_rank(RANK).with_momentum(0.5).with_refresh_interval(interval).init();
    let mut svrg =
        NysSvrgConfig::new().with_rank(RANK).with_refresh_interval(1).with_epoch_steps(interval).init();
    let mut newton = NysNewtonCgConfig::new()
        .with_rank(RANK)
        .with_refresh_interval(interval)
        .with_max_cg_iterations(3)
        .init();
    let mut preconditioner = NysPreconditionerConfig::new().with_rank(RANK).with_damping(0.5).init();
    let mut kron = NysKronConfig::new().with_refresh_interval(interval).init();
    let preconditioned = move |model: Model, step: usize| {
        if step.is_multiple_of(interval) {
            preconditioner
                .refresh(&model, ModuleCurvature::new(&model, |model| loss(model, step)).unwrap())
                .unwrap();
        }
        let grads = preconditioner.apply(&model, grads(&model, step)).unwrap();
        SgdConfig::new().init().step(0.1, model, grads)
    };
    [
        ("NysSgd", Box::new(move |model, step| sgd.step(1.0, model, |model| loss(model, step)).unwrap().0)),
        (
            "NysSvrg",
            Box::new(move |model, _| {
                svrg.steps(1.0, model, &[(0, 1), (1, 1)], 1, |model, &step| loss(model, step)).unwrap().0
            }),
        ),
        (
            "NysNewtonCg",
            Box::new(move |model, step| newton.step(model, |model| loss(model, step)).unwrap().0),
        ),
        ("NysPreconditioner", Box::new(preconditioned)),
        ("NysKron", Box::new(move |model, step| kron.step(0.01, model.clone(), grads(&model, step)))),
    ]
}

fn report(what: &str, figure: f64, limit: f64) -> bool {
    println!("{what:<72} {figure:>7.2}  (limit {limit})");
    figure <= limit
}

fn sketches(device: &Device) -> bool {
    let [small, large] = [1_000_000, 10_000_000].map(|dim| {
        let model = model(dim, device);
        peak(|| {
            let mut curvature = ModuleCurvature::new(&model, |model| loss(model, 0)).unwrap();
            let sketch = SketchConfig::new(RANK).sketch(&mut curvature, None).unwrap();
            Preconditioner::new(sketch, 0.1).unwrap().apply(curvature.space().zeros())
        })
    });
    report("sketch and apply: memory at 10 million over 1 million parameters", large / small, 12.0)
}

fn peaks(device: &Device) -> bool {
    let mut within = true;
    let is_quick = std::env::args().any(|argument| argument == "quick");
    let dims: &[usize] = if is_quick { &[2_500_000] } else { &[2_500_000, 25_000_000] };
    for &dim in dims {
        let start = model(dim, device);
        let backward = peak(|| grads(&start, 0));
        for (name, step) in optimizers(1) {
            let all = peak(|| (0..2).fold(start.clone(), step));
            let what = format!("{name}, {dim} parameters: peak beyond a backward pass, over them");
            within &= report(&what, (all - backward) / (4 * dim) as f64, (2 * RANK + 8) as f64);
        }
    }
    within
}

fn long_runs(device: &Device) -> bool {
    let flat = optimizers(50).map(|(name, mut step)| {
        let warm = (0..500).fold(model(10_000, device), &mut step);
        let early = HEAP.current_usage() as f64;
        let _late = (500..5000).fold(warm, &mut step);
        report(
            &format!("{name}: growth from step 500 to 5,000, in bytes a step"),
            (HEAP.current_usage() as f64 - early) / 4500.0,
            8.0,
        )
    });
    !flat.contains(&false)
}

fn linear_fits(device: &Device) -> bool {
    const COLUMNS: usize = 200;
    let [small, large] = [30_000, 300_000].map(|rows| {
        let values: Vec<f32> = (0..rows * COLUMNS)
            .zip(Seed::new(1).normals())
            .map(|(at, x)| (x / (1 + at % COLUMNS) as f64) as f32)
            .collect();
        let label = |(row, noise): (&[f32], f64)| f64::from(f64::from(row.iter().sum::<f32>()) > noise);
        let labels = values.chunks(COLUMNS).zip(Seed::new(2).normals()).map(label).collect();
        let data = Dataset::new(Features::dense(values, COLUMNS).unwrap(), labels).unwrap();
        let fit = || {
            let start = Instant::now();
            (peak(|| LinearModelConfig::new().fit(&data, device).unwrap()), start.elapsed().as_secs_f64())
        };
        let (all_bytes, all_seconds): (Vec<f64>, Vec<f64>) = (0..5).map(|_| fit()).unzip();
        // A thread's first product makes faer reserve a workspace, which it keeps. The least peak leaves that out.
        let [bytes, seconds] =
            [&all_bytes, &all_seconds].map(|all| all.iter().copied().fold(f64::INFINITY, f64::min));
        let reserved_once: f64 = all_bytes.iter().map(|each| each - bytes).sum();
        println!("linear fit: {:.0} MB reserved once, in five fits of {rows} rows", reserved_once / 1e6);
        let held = (4 * rows * COLUMNS) as f64;
        (bytes + held, (bytes + held) / held, seconds)
    });
    // Time depends on the machine's load, so it is shown and not judged.
    report("linear fit: time at 300,000 over 30,000 rows", large.2 / small.2, 12.0);
    report("linear fit: memory at 300,000 over 30,000 rows", large.0 / small.0, 12.0)
        & report("linear fit: peak, sketch included, over 30,000 x 200 f32", small.1, 2.0)
}

/// The peak of the weights, their gradients and the optimizer together.
fn gpt_2(device: &Device) -> bool {
    let mut within = true;
    for dtype in [DType::BF16, DType::F32] {
        let adamw = peak(|| gpt_2::train(AdamWConfig::new().init(), 1, dtype, device));
        for (table, stride) in gpt_2::TABLES {
            let kron = peak(|| gpt_2::train(NysKronConfig::new().init(), stride, dtype, device));
            let what = format!("NysKron, GPT-2 in {}, a table {table}: peak over AdamW's", dtype.name());
            within &= report(&what, kron / adamw, 1.1);
        }
    }
    within
}

fn main() -> std::process::ExitCode {
    let device = Backend::default().device().unwrap().autodiff();
    let within = [gpt_2, sketches, linear_fits, long_runs, peaks].map(|part| part(&device));
    u8::from(within.contains(&false)).into()
}
