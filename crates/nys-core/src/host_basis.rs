//! A small f32 basis in host memory, where applying it takes two threaded passes and no temporary tensors.

use burn::tensor::{DType, Tensor};

use crate::block::Block;
use crate::error::Result;
use crate::internal::host::{Buffer, into_values, is_cpu};
use crate::internal::simd::vectorised;
use crate::internal::threads;
use crate::space::Space;

/// Burn lends no tensor's buffer, so this is a copy. It is made for a basis of up to this many entries: 16 MB.
const LARGEST_COPY: usize = 1 << 22;
/// Below this many entries, Burn's operations are as fast.
const SMALLEST_COPY: usize = 1 << 15;
/// Columns in a tile, whose part of a vector stays in the L1 cache.
const TILE: usize = 1024;
/// Entries in a thread's share, about.
const SHARE: usize = 1 << 17;
const LANES: usize = 32;

pub(crate) struct HostBasis {
    /// Tile after tile, each `[rank, its columns]`.
    values: Vec<f32>,
    rank: usize,
}

impl HostBasis {
    /// A copy of `basis`, if that pays.
    pub fn new(basis: &Block, space: &Space) -> Result<Option<Self>> {
        let (rank, dim) = (basis.rows(), space.dim());
        let fits = (SMALLEST_COPY..=LARGEST_COPY).contains(&(rank * dim)) && space.dtype() == DType::F32;
        if !fits || !is_cpu(space.device()) {
            return Ok(None);
        }
        let rows: Vec<f32> = into_values(basis.slice(0..rank, 0..dim))?;
        let mut values = Vec::with_capacity(rank * dim);
        for start in (0..dim).step_by(TILE) {
            rows.chunks(dim).for_each(|row| values.extend(&row[start..dim.min(start + TILE)]));
        }
        Ok(Some(Self { values, rank }))
    }

    /// `scale * (vector + basis' diag(gains) basis vector)`. The result does not depend on the number of threads.
    pub fn filter(&self, gains: impl Iterator<Item = f64>, scale: f64, vector: Tensor<1>) -> Tensor<1> {
        let (device, mut buffer) = (vector.device(), Buffer::take(vector));
        let columns = (SHARE / (self.rank * TILE)).max(1) * TILE;
        let shares = self.values.chunks(self.rank * columns).zip(buffer.values().chunks(columns)).collect();
        let parts = threads::map(shares, |(tiles, vector)| self.project(tiles, vector));
        let total = |row: usize| parts.iter().map(|part| part[row]).sum::<f64>();
        let coefficients: Vec<f32> =
            gains.enumerate().map(|(row, gain)| (gain * total(row)) as f32).collect();
        let shares = self.values.chunks(self.rank * columns).zip(buffer.values().chunks_mut(columns));
        threads::for_each(shares, |(tiles, vector)| self.combine(tiles, &coefficients, scale as f32, vector));
        buffer.restore(&device)
    }

    fn project(&self, tiles: &[f32], vector: &[f32]) -> Vec<f64> {
        let mut sums = vec![0.0; self.rank];
        vectorised(
            #[inline(always)]
            || {
                for (tile, vector) in tiles.chunks(self.rank * TILE).zip(vector.chunks(TILE)) {
                    for (sum, row) in sums.iter_mut().zip(tile.chunks(vector.len())) {
                        *sum += f64::from(dot(row, vector));
                    }
                }
            },
        );
        sums
    }

    fn combine(&self, tiles: &[f32], coefficients: &[f32], scale: f32, vector: &mut [f32]) {
        vectorised(
            #[inline(always)]
            || {
                for (tile, vector) in tiles.chunks(self.rank * TILE).zip(vector.chunks_mut(TILE)) {
                    for (coefficient, row) in coefficients.iter().zip(tile.chunks(vector.len())) {
                        vector.iter_mut().zip(row).for_each(|(sum, entry)| *sum += coefficient * entry);
                    }
                    vector.iter_mut().for_each(|sum| *sum *= scale);
                }
            },
        );
    }
}

#[inline(always)]
fn dot(a: &[f32], b: &[f32]) -> f32 {
    let ((a, a_rest), (b, b_rest)) = (a.as_chunks::<LANES>(), b.as_chunks::<LANES>());
    let mut sums = [0.0; LANES];
    for (a, b) in a.iter().zip(b) {
        for lane in 0..LANES {
            sums[lane] += a[lane] * b[lane];
        }
    }
    for (lane, (a, b)) in a_rest.iter().zip(b_rest).enumerate() {
        sums[lane] += a * b;
    }
    // Hiding the sums keeps the compiler from vectorising across rows instead of along them.
    std::hint::black_box(sums).iter().sum()
}

impl std::fmt::Debug for HostBasis {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("HostBasis").field("rank", &self.rank).finish_non_exhaustive()
    }
}
