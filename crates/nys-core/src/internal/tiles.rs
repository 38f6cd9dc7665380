//! A sketch's few long vectors in host memory, and the two threaded passes that apply it.

use super::simd::vectorised;
use super::threads;

/// Entries in a thread's share, about.
const SHARE: usize = 1 << 17;
const LANES: usize = 32;

/// An f32 matrix of `[rank, dim]`, cut along `dim`. No result depends on the number of threads.
pub struct Tiles {
    /// Tile after tile, each `[rank, width]`. The last may be narrower.
    values: Vec<f32>,
    rank: usize,
    width: usize,
}

impl Tiles {
    /// `values` hold tile after tile, each row-major with `rank` rows and `width` columns.
    pub fn new(values: Vec<f32>, rank: usize, width: usize) -> Self {
        Self { values, rank, width }
    }

    /// The number of vectors.
    pub fn rank(&self) -> usize {
        self.rank
    }

    /// The matrix times `vector`.
    pub fn project(&self, vector: &[f32]) -> Vec<f64> {
        let shares = self.shares().zip(vector.chunks(self.share_columns())).collect();
        let parts = threads::map(shares, |(tiles, vector)| self.project_share(tiles, vector));
        (0..self.rank).map(|row| parts.iter().map(|part| part[row]).sum()).collect()
    }

    /// Adds each row times its coefficient to `vector`, and multiplies the sum by `scale`.
    pub fn combine(&self, coefficients: &[f32], scale: f32, vector: &mut [f32]) {
        let shares = self.shares().zip(vector.chunks_mut(self.share_columns()));
        threads::for_each(shares, |(tiles, vector)| self.combine_share(tiles, coefficients, scale, vector));
    }

    fn share_columns(&self) -> usize {
        (SHARE / (self.rank.max(1) * self.width)).max(1) * self.width
    }

    fn shares(&self) -> std::slice::Chunks<'_, f32> {
        self.values.chunks(self.rank.max(1) * self.share_columns())
    }

    fn project_share(&self, tiles: &[f32], vector: &[f32]) -> Vec<f64> {
        let mut sums = vec![0.0; self.rank];
        vectorised(
            #[inline(always)]
            || {
                for (tile, vector) in tiles.chunks(self.rank * self.width).zip(vector.chunks(self.width)) {
                    for (sum, row) in sums.iter_mut().zip(tile.chunks(vector.len())) {
                        *sum += f64::from(dot(row, vector));
                    }
                }
            },
        );
        sums
    }

    fn combine_share(&self, tiles: &[f32], coefficients: &[f32], scale: f32, vector: &mut [f32]) {
        vectorised(
            #[inline(always)]
            || {
                for (tile, vector) in tiles.chunks(self.rank * self.width).zip(vector.chunks_mut(self.width))
                {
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
