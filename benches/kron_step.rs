//! NysKron's step alone and its state, beside Burn's AdamW and what the machine allows.
//!
//! The limit is the step's products at the speed of a large matrix product, plus its passes at the speed
//! of adding one such matrix to another. Arguments, such as `784x256`, pick shapes.

use std::hint::black_box;
use std::time::Instant;

use burn::optim::{AdamWConfig, Optimizer, RecordState, StateSink};
use burn::tensor::{Device, Distribution, Tensor, TensorData};
use faer::{Accum, Mat, Par};
use nys_core::internal::simd::vectorised;
use nys_core::internal::threads;
use nys_lab::backend::Backend;
use nys_optim::NysKronConfig;

/// What a matrix's gradients are like.
#[derive(Debug, Clone, Copy, PartialEq)]
enum Kind {
    /// They touch every row.
    Dense,
    /// They touch few rows.
    Table,
}

const CASES: [(usize, usize, Kind); 9] = [
    (64, 64, Kind::Dense),
    (784, 256, Kind::Dense),
    (768, 3072, Kind::Dense),
    (20_000, 16, Kind::Dense),
    (50_257, 768, Kind::Dense),
    (768, 8, Kind::Dense),
    (8, 768, Kind::Dense),
    (20_000, 16, Kind::Table),
    (50_257, 768, Kind::Table),
];
/// The default refresh interval. A round of this many steps holds one review.
const ROUND: usize = 32;
/// Weights to step on in all the rounds of one optimizer, unless a single round has more.
const WORK: usize = 200_000_000;
/// A gradient is noise, plus a signal in this many fixed directions on each side.
const DIRECTIONS: usize = 8;
/// A table's gradient touches one row in this many.
const TABLE_STRIDE: usize = 50;
/// Multiplications and additions for a weight and one vector of a stored basis. A tracked direction is in five
/// products, and in two more in every fourth step. A test vector is in three.
const OPERATIONS: [(&str, f64); 2] = [("directions", 2.0 * 5.5), ("test_vectors", 2.0 * 3.0)];
/// Numbers read or written for a weight. A matrix has the check, the first stage, the second, and three reads in
/// every fourth step. A table has the check, Adam's sweep, and one read in every fourth step.
const TRANSFERS: [f64; 2] = [1.0 + 9.0 + 6.0 + 0.75, 1.0 + 7.0 + 0.25];

fn gradients(rows: usize, columns: usize, table: bool, device: &Device) -> Vec<TensorData> {
    let normal = |shape| Tensor::<2>::random(shape, Distribution::Normal(0.0, 1.0), device);
    let (left, right) = (normal([rows, DIRECTIONS]), normal([columns, DIRECTIONS]));
    let gradient = |turn: usize| {
        let touched: Vec<f32> =
            (0..rows).map(|row| f32::from(!table || row % TABLE_STRIDE == turn)).collect();
        let touched = Tensor::<1>::from_floats(&touched[..], device).reshape([rows, 1]);
        let signal = left.clone().matmul(normal([DIRECTIONS, DIRECTIONS])).matmul(right.clone().transpose());
        ((signal + normal([rows, columns])) * touched).into_data()
    };
    (0..(WORK / (rows * columns)).clamp(3, 15)).map(gradient).collect()
}

struct Runner<O: Optimizer> {
    optimizer: O,
    weights: Tensor<2>,
    state: Option<O::State<2>>,
}

impl<O: Optimizer> Runner<O> {
    /// Seconds for `steps` steps. As after a backward pass, each has a new buffer for its gradient.
    fn time(&mut self, steps: usize, gradients: &[TensorData]) -> f64 {
        let mut seconds = 0.0;
        for gradient in gradients.iter().cycle().take(steps) {
            let values = gradient.as_slice::<f32>().unwrap().to_vec();
            let gradient =
                Tensor::from_data(TensorData::new(values, self.weights.dims()), &self.weights.device());
            let start = Instant::now();
            self.weights.inplace(|weights| {
                let stepped;
                (stepped, self.state) = self.optimizer.step(1e-3, weights, gradient, self.state.take());
                stepped
            });
            seconds += start.elapsed().as_secs_f64();
        }
        seconds / steps as f64
    }
}

/// The tensors that a record of `state` holds.
fn tensors(state: &impl RecordState) -> Vec<(String, TensorData)> {
    let mut sink = StateSink::default();
    state.state_flatten("", &mut sink);
    sink.tensors
}

/// The operations of a step's products, for each weight.
fn operations(state: &[(String, TensorData)]) -> f64 {
    let rank =
        |wanted: &str| state.iter().find(|(name, _)| name == wanted).map_or(0, |(_, basis)| basis.shape()[1]);
    OPERATIONS.iter().map(|(basis, each)| each * rank(basis) as f64).sum()
}

fn median(mut values: Vec<f64>) -> f64 {
    values.sort_by(f64::total_cmp);
    values[values.len() / 2]
}

fn median_seconds(mut work: impl FnMut()) -> f64 {
    let time = |_| {
        let start = Instant::now();
        work();
        start.elapsed().as_secs_f64()
    };
    median((0..9).map(time).collect())
}

/// Seconds for one operation of a large product, with each thread on a product of its own.
fn operation_seconds() -> f64 {
    const SIDE: usize = 512;
    let factor = Mat::<f32>::ones(SIDE, SIDE);
    let mut results = vec![factor.clone(); 4 * rayon::current_num_threads()];
    let operations = 2 * SIDE.pow(3) * results.len();
    let multiply = |result: &mut Mat<f32>| {
        faer::linalg::matmul::matmul(result, Accum::Replace, &factor, &factor, 1.0, Par::Seq)
    };
    median_seconds(|| threads::for_each(results.iter_mut(), multiply)) / operations as f64
}

/// Seconds to read or write one number, with as much memory in use as a step has.
fn transfer_seconds(weights: usize) -> f64 {
    let (mut sums, values) = (vec![1f32; 2 * weights], vec![1f32; 2 * weights]);
    let share = (weights / 4).max(1 << 15);
    let add = |(sums, values): (&mut [f32], &[f32])| {
        vectorised(
            #[inline(always)]
            || sums.iter_mut().zip(values).for_each(|(sum, value)| *sum += value),
        )
    };
    let pass = || threads::for_each(black_box(&mut sums).chunks_mut(share).zip(values.chunks(share)), add);
    median_seconds(pass) / (6 * weights) as f64
}

fn measure(rows: usize, columns: usize, kind: Kind, device: &Device) {
    let (weights, table) = (rows * columns, kind == Kind::Table);
    let gradients = gradients(rows, columns, table, device);
    let start = || Tensor::<2>::ones([rows, columns], device);
    let mut adamw = Runner { optimizer: AdamWConfig::new().build(), weights: start(), state: None };
    let mut kron = Runner { optimizer: NysKronConfig::new().build().unwrap(), weights: start(), state: None };
    adamw.time(2, &gradients);
    kron.time(2 * ROUND, &gradients);

    let rounds = (WORK / (ROUND * weights)).clamp(1, 201);
    // AdamW's steps are all alike, so a large matrix needs few.
    let adamw_steps = (WORK / weights).min(ROUND);
    let times: Vec<_> =
        (0..rounds).map(|_| (adamw.time(adamw_steps, &gradients), kron.time(ROUND, &gradients))).collect();
    let ratio = median(times.iter().map(|(adamw, kron)| kron / adamw).collect());
    let adamw = 1e9 * median(times.iter().map(|time| time.0).collect()) / weights as f64;
    let state = tensors(&kron.state.unwrap());
    let bytes = state.iter().map(|(_, data)| data.as_bytes().len()).sum::<usize>() as f64 / weights as f64;
    let products = operations(&state) * operation_seconds();
    let limit = 1e9 * (products + TRANSFERS[usize::from(table)] * transfer_seconds(weights));
    let name = format!("{rows} x {columns}, {kind:?}");
    let threads = rayon::current_num_threads();
    println!(
        "{name:<22} {threads:>7} {adamw:>7.2} {:>7.2} {limit:>7.2} {ratio:>7.2} {bytes:>7.2}",
        adamw * ratio
    );
}

/// rayon reads its number of threads once, so each number gets a process of its own.
fn main() -> Result<(), Box<dyn std::error::Error>> {
    let shapes: Vec<String> =
        std::env::args().skip(1).filter(|argument| !argument.starts_with('-')).collect();
    if std::env::var_os("RAYON_NUM_THREADS").is_none() {
        println!("{:<22} threads   AdamW NysKron   limit   ratio   bytes", "Nanoseconds a weight");
        for threads in ["1", "2"] {
            let mut command = std::process::Command::new(std::env::current_exe()?);
            if !command.args(&shapes).env("RAYON_NUM_THREADS", threads).status()?.success() {
                return Err("a measurement failed".into());
            }
        }
        return Ok(());
    }
    let device = Backend::default().device()?;
    device.seed(0);
    for (rows, columns, kind) in CASES {
        if shapes.is_empty() || shapes.contains(&format!("{rows}x{columns}")) {
            measure(rows, columns, kind, &device);
        }
    }
    Ok(())
}
