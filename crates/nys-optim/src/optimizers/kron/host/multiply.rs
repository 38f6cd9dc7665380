//! Matrix products with one short side, on this thread.
//!
//! A general product packs its operands and keeps few sums for a narrow result. At a sketch's width, faer
//! then runs at half the machine's speed. Here a tile of the result stays in registers, and nothing is packed.

use faer::linalg::matmul::matmul;
use faer::{Accum, MatMut, MatRef, Par};
use pulp::{Simd, WithSimd};

/// The left operand of a product, `[height, depth]`.
#[derive(Debug, Clone, Copy)]
pub(super) enum Left<'a> {
    /// Row `i` starts at `i * stride`.
    ByRows { values: &'a [f32], stride: usize },
    /// Column `j` starts at `j * stride`.
    ByColumns { values: &'a [f32], stride: usize },
}

impl Left<'_> {
    pub fn skip_columns(self, count: usize) -> Self {
        match self {
            Self::ByRows { values, stride } => Self::ByRows { values: &values[count..], stride },
            Self::ByColumns { values, stride } => {
                Self::ByColumns { values: &values[count * stride..], stride }
            }
        }
    }
}

/// `left right`, where `right` and `result` are whole rows of `width`.
pub(super) struct Product<'a> {
    pub result: &'a mut [f32],
    pub left: Left<'a>,
    pub right: &'a [f32],
    pub width: usize,
    /// Whether to add to the result, or to replace it.
    pub accumulate: Accum,
}

impl Product<'_> {
    pub fn run(self) {
        pulp::Arch::new().dispatch(self);
    }

    /// The columns from `first` on, which fill no vector.
    fn last_columns(self, first: usize) {
        let (height, depth, count) =
            (self.result.len() / self.width, self.right.len() / self.width, self.width - first);
        let left = match self.left {
            Left::ByRows { values, stride } => {
                MatRef::from_row_major_slice_with_stride(values, height, depth, stride)
            }
            Left::ByColumns { values, stride } => {
                MatRef::from_column_major_slice_with_stride(values, height, depth, stride)
            }
        };
        let right = MatRef::from_row_major_slice(self.right, depth, self.width).subcols(first, count);
        let result =
            MatMut::from_row_major_slice_mut(self.result, height, self.width).subcols_mut(first, count);
        matmul(result, self.accumulate, left, right, 1.0, Par::Seq);
    }

    /// Covers strips of `VECTORS` vectors from the column `first` on, and returns the first column left over.
    #[inline(always)]
    fn strips<S: Simd, const ROWS: usize, const VECTORS: usize>(
        &mut self,
        simd: S,
        mut first: usize,
    ) -> usize {
        let height = self.result.len() / self.width;
        let in_whole_tiles = height / ROWS * ROWS;
        while first + VECTORS * S::F32_LANES <= self.width {
            for row in (0..in_whole_tiles).step_by(ROWS) {
                self.tile::<S, ROWS, VECTORS>(simd, row, first);
            }
            for row in in_whole_tiles..height {
                self.tile::<S, 1, VECTORS>(simd, row, first);
            }
            first += VECTORS * S::F32_LANES;
        }
        first
    }

    #[inline(always)]
    fn tile<S: Simd, const ROWS: usize, const VECTORS: usize>(&mut self, simd: S, row: usize, column: usize) {
        let (width, span) = (self.width, VECTORS * S::F32_LANES);
        let mut sums = [[simd.splat_f32s(0.0); VECTORS]; ROWS];
        let right_rows = self.right.chunks_exact(width);
        let depth = right_rows.len();
        match self.left {
            Left::ByRows { values, stride } => {
                let mut rows = [values; ROWS];
                for (i, left) in rows.iter_mut().enumerate() {
                    *left = &values[(row + i) * stride..][..depth];
                }
                for (j, right) in (0..depth).zip(right_rows) {
                    let right = S::as_simd_f32s(&right[column..][..span]).0;
                    for i in 0..ROWS {
                        add_multiple(simd, &mut sums[i], rows[i][j], right);
                    }
                }
            }
            Left::ByColumns { values, stride } => {
                for (j, right) in right_rows.enumerate() {
                    let right = S::as_simd_f32s(&right[column..][..span]).0;
                    let left = &values[j * stride + row..][..ROWS];
                    for i in 0..ROWS {
                        add_multiple(simd, &mut sums[i], left[i], right);
                    }
                }
            }
        }
        for (i, sums) in sums.into_iter().enumerate() {
            let result = S::as_mut_simd_f32s(&mut self.result[(row + i) * width + column..][..span]).0;
            for (result, sum) in result.iter_mut().zip(sums) {
                *result = if self.accumulate == Accum::Add { simd.add_f32s(*result, sum) } else { sum };
            }
        }
    }
}

#[inline(always)]
fn add_multiple<S: Simd, const VECTORS: usize>(
    simd: S,
    sums: &mut [S::f32s; VECTORS],
    factor: f32,
    vectors: &[S::f32s],
) {
    let factor = simd.splat_f32s(factor);
    for index in 0..VECTORS {
        sums[index] = simd.mul_add_e_f32s(factor, vectors[index], sums[index]);
    }
}

impl WithSimd for Product<'_> {
    type Output = ();

    /// A tile's sums take half of the registers. Eight sums are enough to keep the multipliers busy.
    #[inline(always)]
    fn with_simd<S: Simd>(mut self, simd: S) {
        let mut first = 0;
        if S::REGISTER_COUNT >= 32 {
            first = self.strips::<S, 4, 4>(simd, first);
            first = self.strips::<S, 8, 2>(simd, first);
        } else {
            first = self.strips::<S, 4, 2>(simd, first);
        }
        first = self.strips::<S, 8, 1>(simd, first);
        if first < self.width {
            self.last_columns(first);
        }
    }
}
