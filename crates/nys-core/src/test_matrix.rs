//! The vectors that a sketch multiplies the curvature by.

use std::ops::Range;

use burn::tensor::Tensor;
use serde::{Deserialize, Serialize};

use crate::block::{Block, TILE};
use crate::seed::Seed;
use crate::space::Space;

/// How a sketch picks its test vectors.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Default, Serialize, Deserialize)]
#[non_exhaustive]
pub enum TestMatrix {
    /// Uniformly sampled columns, without repeats: the paper's Definition 1.
    Columns,
    /// Gaussian vectors, which also see curvature that sits in a few coordinates.
    Gaussian,
    /// The previous sketch's basis, topped up with Gaussian vectors. Each refresh is then one step
    /// of subspace iteration.
    #[default]
    WarmStart,
}

/// A test matrix that is made on demand, so that it takes no memory beside the products.
pub(crate) struct TestVectors<'a> {
    space: &'a Space,
    seed: Seed,
    columns: Option<Vec<usize>>,
    previous: Option<&'a Block>,
}

impl<'a> TestVectors<'a> {
    pub fn new(
        kind: TestMatrix,
        count: usize,
        seed: Seed,
        space: &'a Space,
        previous: Option<&'a Block>,
    ) -> Self {
        // With as many vectors as dimensions, the identity is exact and perfectly conditioned.
        let by_columns = kind == TestMatrix::Columns || count == space.dim();
        Self {
            space,
            seed,
            columns: by_columns.then(|| seed.choose(space.dim(), count)),
            previous: previous.filter(|_| kind == TestMatrix::WarmStart && !by_columns),
        }
    }

    /// A rectangle of the matrix. `columns` starts at a multiple of [`TILE`].
    pub fn slice(&self, rows: Range<usize>, columns: Range<usize>) -> Tensor<2> {
        let reused = self.previous.map_or(0, Block::rows).clamp(rows.start, rows.end);
        let mut parts = Vec::new();
        if let Some(previous) = self.previous.filter(|_| reused > rows.start) {
            parts.push(previous.slice(rows.start..reused, columns.clone()));
        }
        if reused < rows.end {
            parts.push(self.fresh(reused..rows.end, columns));
        }
        Tensor::cat(parts, 0)
    }

    fn fresh(&self, rows: Range<usize>, columns: Range<usize>) -> Tensor<2> {
        let shape = [rows.len(), columns.len()];
        let mut values = vec![0.0; shape[0] * shape[1]];
        let scale = (self.space.dim() as f64).sqrt().recip();
        for (row, values) in rows.zip(values.chunks_mut(shape[1])) {
            match &self.columns {
                Some(chosen) if columns.contains(&chosen[row]) => values[chosen[row] - columns.start] = 1.0,
                Some(_) => {}
                None => {
                    for (tile, values) in (columns.start / TILE..).zip(values.chunks_mut(TILE)) {
                        let normals = self.seed.child(row as u64).child(tile as u64).normals();
                        values.iter_mut().zip(normals).for_each(|(value, x)| *value = scale * x);
                    }
                }
            }
        }
        self.space.tensor(values, shape)
    }
}
