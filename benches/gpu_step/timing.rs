//! The table of times.

use std::io::Write;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::time::{Duration, Instant};

use anyhow::Result;
use burn::module::{ModuleMapper, ModuleVisitor, Param};
use burn::optim::{AdamWConfig, GradientsParams, ModuleOptimizer};
use burn::tensor::{DType, Tensor};
use nys_lab::train::muon_for;
use nys_optim::{NysKronConfig, probe};

use crate::models::Model;

/// One of NysKron's steps in this many also takes a step of subspace iteration. So steps are timed in such cycles.
const CYCLE: usize = 4;
/// Each kind of NysKron's steps has come after these, and so each kernel is compiled.
const FIRST_STEPS: usize = 5 * CYCLE;
/// The cycles that are timed: those between two of NysKron's host synchronisations, or fewer if they take longer than this.
const CYCLES: usize = 8;
const LONGEST_TIMING: Duration = Duration::from_secs(2);

const COLUMNS: [&str; 12] = [
    "Model",
    "Precision",
    "Forward and backward",
    "AdamW",
    "NysKron",
    "Host: to queue",
    "Host: our own part",
    "Compiling, s",
    "NysKron under `Learner`",
    "NysKron, dense",
    "Muon",
    "NysKron, tensor operations",
];

pub fn print_header() {
    println!("\nMilliseconds a step, but for compiling. That is for the kernels that no row above has used.");
    println!("Burn's Muon takes no convolution, and leaves those to AdamW.\n");
    println!("| {} |\n|{}", COLUMNS.join(" | "), "---|".repeat(COLUMNS.len()));
}

/// Prints each cell as soon as it is known.
pub fn print_row<M: Model>(name: &str, dtype: DType, build: impl Fn() -> Result<M>) {
    print!("| {name} | {} |", dtype.name());
    // Each optimizer gets a model of its own, or its first step would find a clone.
    let fresh = || anyhow::Ok(build()?.map(&mut Cast(dtype)));
    let time = |optimizer: &dyn Fn(&M) -> ModuleOptimizer, keeps_clone: bool| {
        let model = fresh()?;
        time_optimizer(optimizer(&model), model, dtype, keeps_clone)
    };
    let kron = |_: &M| NysKronConfig::new().init();
    let dense = |_: &M| NysKronConfig::new().with_newton_schulz_steps(3).init();

    print_cells(|| Ok([time_passes(fresh()?, dtype)?]));
    print_cells(|| Ok([time(&|_| AdamWConfig::new().init(), false)?.step]));
    print_cells(|| {
        time(&kron, false).map(|it| [it.step, it.queueing, it.own_host_time, it.compiling / 1000])
    });
    print_cells(|| Ok([time(&kron, true)?.step]));
    print_cells(|| Ok([time(&dense, false)?.step]));
    print_cells(|| Ok([time(&|model| muon_for(model), false)?.step]));
    print_cells(|| Ok([probe::without_kernels(|| time(&kron, false))?.step]));
    println!();
}

/// A failure, such as too little memory, spoils only its own cells. Its cause goes to standard error.
fn print_cells<const N: usize>(measure: impl FnOnce() -> Result<[Duration; N]>) {
    std::io::stdout().flush().ok();
    let found = catch_unwind(AssertUnwindSafe(measure)).ok();
    match found.and_then(|found| found.inspect_err(|error| eprintln!("{error:#}")).ok()) {
        Some(times) => times.iter().for_each(|time| print!(" {:.2} |", 1e3 * time.as_secs_f64())),
        None => print!("{}", " failed |".repeat(N)),
    }
}

struct Times {
    /// From an idle device to an idle device.
    step: Duration,
    /// Until `step` returns.
    queueing: Duration,
    /// What `nys-kernels` spends on the host.
    own_host_time: Duration,
    /// What the first steps take beyond that.
    compiling: Duration,
}

fn time_passes<M: Model>(model: M, dtype: DType) -> Result<Duration> {
    let device = model.devices().remove(0);
    let pass = || {
        let start = Instant::now();
        let _gradients = model.loss(dtype).backward();
        device.sync().map(|()| start.elapsed())
    };
    // The first ones compile.
    let mut times = (0..2 * CYCLE).map(|_| pass()).collect::<Result<Vec<_>, _>>()?.split_off(CYCLE);
    times.sort();
    Ok(times[CYCLE / 2])
}

/// With `keeps_clone`, the optimizer steps a clone of the model, as under Burn's `Learner`.
fn time_optimizer<M: Model>(
    mut optimizer: ModuleOptimizer,
    model: M,
    dtype: DType,
    keeps_clone: bool,
) -> Result<Times> {
    let device = model.devices().remove(0);
    let gradients = GradientsParams::from_grads(model.loss(dtype).backward(), &model);
    let mut model = Some(model);
    // The time of so many steps, and the time to queue them.
    let mut run = |steps: usize| {
        let (mut whole, mut queueing) = (Duration::ZERO, Duration::ZERO);
        for _ in 0..steps {
            let Some(old) = model.take() else { break };
            let mut copy = CopyGradients { from: &gradients, to: GradientsParams::new() };
            old.visit(&mut copy);
            let _clone = keeps_clone.then(|| old.clone());
            device.sync()?;
            let start = Instant::now();
            model = Some(optimizer.step(1e-4, old, copy.to));
            queueing += start.elapsed();
            device.sync()?;
            whole += start.elapsed();
        }
        anyhow::Ok([whole, queueing])
    };

    let [first_steps, _] = run(FIRST_STEPS)?;
    let (cycles, own_host_time) = probe::host_time(|| {
        let start = Instant::now();
        let cycles = (0..CYCLES).take_while(|&cycle| cycle == 0 || start.elapsed() < LONGEST_TIMING);
        cycles.map(|_| run(CYCLE)).collect::<Result<Vec<_>>>()
    });
    let cycles = cycles?;
    let steps = (CYCLE * cycles.len()) as u32;
    let [step, queueing] =
        [0, 1].map(|part| cycles.iter().map(|cycle| cycle[part]).sum::<Duration>() / steps);

    // A GPU reports a step that failed only when its result is read.
    let loss = model.map(|model| model.loss(dtype).try_into_scalar::<f32>()).transpose()?;
    anyhow::ensure!(loss.is_some_and(|loss| !loss.is_nan()), "the steps left a loss of NaN");
    let compiling = first_steps.saturating_sub(step * FIRST_STEPS as u32);
    Ok(Times { step, queueing, own_host_time: own_host_time / steps, compiling })
}

struct Cast(DType);

impl ModuleMapper for Cast {
    fn map_float<const D: usize>(&mut self, param: Param<Tensor<D>>) -> Param<Tensor<D>> {
        param.map(|tensor| {
            let trains = tensor.is_require_grad();
            tensor.inner().cast(self.0).autodiff().set_require_grad(trains)
        })
    }
}

/// A step takes its gradients, so each gets clones of the same ones.
struct CopyGradients<'a> {
    from: &'a GradientsParams,
    to: GradientsParams,
}

impl ModuleVisitor for CopyGradients<'_> {
    fn visit_float<const D: usize>(&mut self, param: &Param<Tensor<D>>) {
        if let Some(gradient) = self.from.get::<D>(param.id) {
            self.to.register(param.id, gradient);
        }
    }
}
