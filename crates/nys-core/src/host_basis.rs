//! A small f32 basis in host memory, where applying it takes two threaded passes and no temporary tensors.

use burn::tensor::{DType, Tensor};

use crate::block::Block;
use crate::error::Result;
use crate::internal::host::{Buffer, into_values, is_cpu};
use crate::internal::tiles::Tiles;
use crate::space::Space;

/// Burn lends no tensor's buffer, so this is a copy. It is made for a basis of up to this many entries: 16 MB.
const LARGEST_COPY: usize = 1 << 22;
/// Below this many entries, Burn's operations are as fast.
const SMALLEST_COPY: usize = 1 << 15;
/// Columns in a tile, whose part of a vector stays in the L1 cache.
const TILE: usize = 1024;

pub(crate) struct HostBasis(Tiles);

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
        Ok(Some(Self(Tiles::new(values, rank, TILE))))
    }

    /// `scale * (vector + basis' diag(gains) basis vector)`. The result does not depend on the number of threads.
    pub fn filter(&self, gains: impl Iterator<Item = f64>, scale: f64, vector: Tensor<1>) -> Tensor<1> {
        let (device, mut buffer) = (vector.device(), Buffer::take(vector));
        let along = self.0.project(buffer.values());
        let coefficients: Vec<f32> = gains.zip(along).map(|(gain, along)| (gain * along) as f32).collect();
        self.0.combine(&coefficients, scale as f32, buffer.values());
        buffer.restore(&device)
    }
}

impl std::fmt::Debug for HostBasis {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("HostBasis").field("rank", &self.0.rank()).finish_non_exhaustive()
    }
}
