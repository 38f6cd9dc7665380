//! A few very long vectors, held in pieces that fit any device's buffers.

use std::ops::Range;

use burn::tensor::Tensor;
use faer::Mat;

use crate::error::Result;
use crate::internal::host::to_host;
use crate::internal::products::LONGEST_PRODUCT;
use crate::space::Space;

/// Entries in a piece: 16 MB of f32, far below wgpu's 128 MB limit on a buffer, and small enough
/// that rewriting a block piece by piece needs little extra memory.
pub(crate) const PIECE: usize = 1 << 22;

/// Pieces start at multiples of this many columns. A tile of one vector stays in the L1 cache.
pub(crate) const TILE: usize = 4096;

/// Tiles in a piece, at most. Whole tiles are read four entries at a time.
const WIDEST: usize = 4 * LONGEST_PRODUCT / TILE;

/// A `[rows, dim]` matrix, cut along `dim`.
#[derive(Debug, Clone, Default)]
pub(crate) struct Block {
    /// Each `[rows, width]`; none if there is no row.
    pub pieces: Vec<Tensor<2>>,
}

/// The columns of each piece of a `[rows, dim]` block.
pub(crate) fn spans(rows: usize, dim: usize) -> Vec<Range<usize>> {
    let tiled = if rows * dim < PIECE / 2 && dim <= LONGEST_PRODUCT { 0 } else { dim / TILE * TILE };
    let width = (PIECE / rows / TILE).clamp(1, WIDEST) * TILE;
    let whole = (0..tiled).step_by(width).map(|start| start..tiled.min(start + width));
    whole.chain((tiled < dim).then_some(tiled..dim)).collect()
}

impl Block {
    /// A block whose rows come from `make`, as many at a time as fill a piece.
    pub fn from_rows(
        rows: usize,
        space: &Space,
        mut make: impl FnMut(Range<usize>) -> Result<Tensor<2>>,
    ) -> Result<Self> {
        let spans = spans(rows, space.dim());
        if spans.len() == 1 {
            return Ok(Self { pieces: vec![make(0..rows)?] });
        }
        let zeros = |span: &Range<usize>| Tensor::zeros([rows, span.len()], (space.device(), space.dtype()));
        let mut pieces: Vec<Tensor<2>> = spans.iter().map(zeros).collect();
        let stride = (PIECE / space.dim()).max(1);
        for start in (0..rows).step_by(stride) {
            let range = start..rows.min(start + stride);
            let made = make(range.clone())?;
            for (piece, span) in pieces.iter_mut().zip(&spans) {
                let part = made.clone().narrow(1, span.start, span.len());
                piece.inplace(|piece| piece.slice_assign([range.clone(), 0..span.len()], part));
            }
        }
        Ok(Self { pieces })
    }

    pub fn rows(&self) -> usize {
        self.pieces.first().map_or(0, |piece| piece.dims()[0])
    }

    /// Each piece with its columns.
    pub fn iter(&self) -> impl Iterator<Item = (Range<usize>, &Tensor<2>)> {
        self.pieces.iter().scan(0, |start, piece| {
            let span = *start..*start + piece.dims()[1];
            *start = span.end;
            Some((span, piece))
        })
    }

    /// A rectangle of the block, as one tensor.
    pub fn slice(&self, rows: Range<usize>, columns: Range<usize>) -> Tensor<2> {
        let parts = self.iter().filter_map(|(span, piece)| {
            let (start, end) = (span.start.max(columns.start), span.end.min(columns.end));
            let inside = start - span.start..end.saturating_sub(span.start);
            (start < end).then(|| piece.clone().slice([rows.clone(), inside]))
        });
        Tensor::cat(parts.collect(), 1)
    }

    /// `self other'` on the host, where `other` gives the same columns of a block as tall.
    pub fn inner_products(
        &self,
        mut other: impl FnMut(Range<usize>, &Tensor<2>) -> Tensor<2>,
    ) -> Result<Mat<f64>> {
        let rows = self.rows();
        let mut sum = Mat::zeros(rows, rows);
        for (span, piece) in self.iter() {
            let part = to_host(piece.clone().matmul(other(span, piece).transpose()))?;
            sum += faer::MatRef::from_row_major_slice(&part, rows, rows);
        }
        Ok(sum)
    }

    /// `matrix self`. Each piece is freed as soon as it is replaced.
    pub fn mix(self, matrix: &Mat<f64>, space: &Space) -> Self {
        let values = matrix.row_iter().flat_map(|row| row.iter().copied()).collect();
        let matrix = space.tensor(values, [matrix.nrows(), matrix.ncols()]);
        Self { pieces: self.pieces.into_iter().map(|piece| matrix.clone().matmul(piece)).collect() }
    }

    /// `finish(self' diag(gains) self vector, vector)`, for `gains` of `[1, rows]`: two passes over
    /// the block. `finish` acts entry by entry, and gets each piece's part while it is in the cache.
    pub fn filter(
        &self,
        gains: &Tensor<2>,
        vector: &Tensor<1>,
        finish: impl Fn(Tensor<1>, Tensor<1>) -> Tensor<1>,
    ) -> Tensor<1> {
        let rows = self.rows();
        let part = |span: Range<usize>| vector.clone().narrow(0, span.start, span.len());
        // Backends spread a batch of products over their cores, but run a single one on one core.
        // So a large piece is read as a batch of rows, and then as a batch of tiles.
        let tiles = |width: usize| if width.is_multiple_of(TILE) { width / TILE } else { 1 };
        let mut coefficients = gains.zeros_like();
        for (span, piece) in self.iter() {
            let (width, batch) = (span.len(), if tiles(span.len()) > 1 { rows } else { 1 });
            let part = part(span).reshape([1, width, 1]).expand([batch, width, 1]);
            coefficients = coefficients
                + piece.clone().reshape([batch, rows / batch, width]).matmul(part).reshape([1, rows]);
        }
        let coefficients = (coefficients * gains.clone()).reshape([1, 1, rows]);
        let parts = self.iter().map(|(span, piece)| {
            let count = tiles(span.len());
            let tiled = piece.clone().reshape([rows, count, span.len() / count]).swap_dims(0, 1);
            finish(coefficients.clone().matmul(tiled).reshape([-1]), part(span))
        });
        Tensor::cat(parts.collect(), 0)
    }
}
