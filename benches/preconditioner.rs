//! How fast a rank-20 preconditioner is applied, beside the machine's read bandwidth.

use std::hint::black_box;
use std::time::Instant;

use burn::tensor::{DType, Tensor};
use criterion::{Criterion, Throughput};
use nys_core::{Curvature, Preconditioner, SketchConfig, Space};
use nys_lab::backend::Backend;
use rayon::prelude::*;

const DIM: usize = 1_000_000;
const RANK: usize = 20;
/// Applying reads the basis twice.
const BYTES: usize = 2 * RANK * DIM * size_of::<f32>();

struct Identity(Space);

impl Curvature for Identity {
    fn space(&self) -> Space {
        self.0.clone()
    }

    fn apply(&mut self, block: Tensor<2>) -> nys_core::Result<Tensor<2>> {
        Ok(block)
    }
}

/// Reads `words` twice on all threads. Integer sums vectorise, so memory sets the pace.
fn stream(words: &[u32]) -> u32 {
    let sum = |part: &[u32]| part.iter().fold(0, |sum: u32, &word| sum.wrapping_add(word));
    let pass = || black_box(words).par_chunks(1 << 18).map(sum).reduce(|| 0, u32::wrapping_add);
    pass().wrapping_add(pass())
}

fn seconds<T>(work: impl Fn() -> T) -> f64 {
    let start = Instant::now();
    black_box(work());
    start.elapsed().as_secs_f64()
}

fn main() -> Result<(), Box<dyn std::error::Error>> {
    let space = Space::new(DIM, DType::F32, &Backend::default().device()?)?;
    let preconditioner =
        Preconditioner::new(SketchConfig::new(RANK).sketch(&mut Identity(space.clone()), None)?, 0.1)?;
    assert_eq!(preconditioner.sketch().rank(), RANK);
    let (vector, words) = (space.zeros() + 1.0, vec![1; RANK * DIM]);
    let apply = || preconditioner.apply(vector.clone());

    let mut criterion = Criterion::default().configure_from_args();
    let mut group = criterion.benchmark_group("rank 20, a million parameters");
    group.throughput(Throughput::Bytes(BYTES as u64));
    group.bench_function("read as many bytes", |bencher| bencher.iter(|| stream(&words)));
    group.bench_function("apply", |bencher| bencher.iter(apply));
    group.finish();

    // Taking turns cancels the machine's changing load. Each runs twice, to start from its own cache.
    let turn = |work: &dyn Fn() -> f64| [work(), work()][1];
    let mut shares: Vec<f64> =
        (0..201).map(|_| turn(&|| seconds(|| stream(&words))) / turn(&|| seconds(apply))).collect();
    shares.sort_by(f64::total_cmp);
    println!("apply runs at {:.0}% of the read bandwidth (median of 201 turns)", 100.0 * shares[100]);
    Ok(())
}
