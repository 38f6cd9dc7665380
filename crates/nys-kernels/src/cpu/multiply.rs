//! Matrix products with one short side, on this thread.
//!
//! A general product packs its operands and keeps few sums for a narrow result. With 8 to 32 vectors, faer
//! then runs at half the machine's speed. Here a tile of the result stays in registers, and nothing is packed.

use pulp::Simd;

use super::vector::vectorised;

/// The left operand of a product, `[height, depth]`.
#[derive(Debug, Clone, Copy)]
pub(super) enum Left<'a> {
    /// Row `i` starts at `i * stride`. The product is added to the result.
    ByRows { values: &'a [f32], stride: usize },
    /// Column `j` starts at `j * stride`. The product replaces the result.
    ByColumns { values: &'a [f32], stride: usize },
}

/// `left right`, where `right` is `[depth, width]` and `result` is `[height, width]`.
pub(super) struct Product<'a> {
    pub result: &'a mut [f32],
    pub left: Left<'a>,
    pub right: &'a [f32],
    pub height: usize,
    pub depth: usize,
    pub width: usize,
}

impl Product<'_> {
    /// A tile's sums take most of the registers. Eight are the fewest that keep the multipliers busy.
    #[inline(never)]
    pub fn run<S: Simd>(mut self, simd: S) {
        vectorised(
            simd,
            #[inline(always)]
            move || {
                if !self.width.is_multiple_of(S::F32_LANES) {
                    self.last_columns(simd);
                }
                if let (1, Left::ByColumns { values, .. }) = (self.depth, self.left) {
                    return self.outer(simd, values);
                }
                let first = if S::REGISTER_COUNT >= 32 {
                    self.strips::<S, 4, 4>(simd, 0)
                } else {
                    self.strips::<S, 4, 3>(simd, 0)
                };
                let first = self.strips::<S, 4, 2>(simd, first);
                self.strips::<S, 8, 1>(simd, first);
            },
        );
    }

    /// The columns that fill no vector. A whole vector runs on into the next row, which is harmless when it
    /// is read. When it is written, the next row has its turn later.
    #[inline(always)]
    fn last_columns<S: Simd>(&mut self, simd: S) {
        const ROWS: usize = 4;
        for tile in 0..self.height / ROWS {
            self.last_tile::<S, ROWS>(simd, tile * ROWS);
        }
        for row in self.height / ROWS * ROWS..self.height {
            self.last_tile::<S, 1>(simd, row);
        }
    }

    #[inline(always)]
    fn last_tile<S: Simd, const ROWS: usize>(&mut self, simd: S, row: usize) {
        let (width, first) = (self.width, self.width / S::F32_LANES * S::F32_LANES);
        let (values, row_stride, column_stride) = match self.left {
            Left::ByRows { values, stride } => (values, stride, 1),
            Left::ByColumns { values, stride } => (values, 1, stride),
        };
        let mut sums = [simd.splat_f32s(0.0); ROWS];
        for j in 0..self.depth {
            let right = load(simd, &self.right[j * width + first..]);
            for (i, sum) in sums.iter_mut().enumerate() {
                let factor = simd.splat_f32s(values[(row + i) * row_stride + j * column_stride]);
                *sum = simd.mul_add_e_f32s(factor, right, *sum);
            }
        }
        for (i, sum) in sums.into_iter().enumerate() {
            let result = &mut self.result[(row + i) * width + first..];
            if let Left::ByRows { .. } = self.left {
                let sum = simd.add_f32s(load(simd, result), sum);
                simd.partial_store_f32s(&mut result[..width - first], sum);
            } else if let Some(vector) = S::as_mut_simd_f32s(result).0.first_mut() {
                *vector = sum;
            } else {
                simd.partial_store_f32s(result, sum);
            }
        }
    }

    /// The whole vectors of a product of depth 1, which needs no sums.
    #[inline(always)]
    fn outer<S: Simd>(&mut self, simd: S, left: &[f32]) {
        let right = S::as_simd_f32s(&self.right[..self.width]).0;
        for (row, &factor) in left[..self.height].iter().enumerate() {
            let (factor, result) =
                (simd.splat_f32s(factor), S::as_mut_simd_f32s(&mut self.result[row * self.width..]).0);
            for (result, &right) in result.iter_mut().zip(right) {
                *result = simd.mul_f32s(factor, right);
            }
        }
    }

    /// Covers strips of `VECTORS` vectors from the column `first` on, and returns the first column left over.
    #[inline(always)]
    fn strips<S: Simd, const ROWS: usize, const VECTORS: usize>(
        &mut self,
        simd: S,
        mut first: usize,
    ) -> usize {
        let in_whole_tiles = self.height / ROWS * ROWS;
        while first + VECTORS * S::F32_LANES <= self.width {
            for tile in 0..self.height / ROWS {
                self.tile::<S, ROWS, VECTORS>(simd, tile * ROWS, first);
            }
            for row in in_whole_tiles..self.height {
                self.tile::<S, 1, VECTORS>(simd, row, first);
            }
            first += VECTORS * S::F32_LANES;
        }
        first
    }

    #[inline(always)]
    fn tile<S: Simd, const ROWS: usize, const VECTORS: usize>(&mut self, simd: S, row: usize, column: usize) {
        let (depth, width, span) = (self.depth, self.width, VECTORS * S::F32_LANES);
        let mut sums = [[simd.splat_f32s(0.0); VECTORS]; ROWS];
        let right = |j: usize| S::as_simd_f32s(&self.right[j * width + column..][..span]).0;
        match self.left {
            Left::ByRows { values, stride } => {
                let mut rows = [values; ROWS];
                for i in 0..ROWS {
                    rows[i] = &values[(row + i) * stride..][..depth];
                    sums[i].copy_from_slice(
                        S::as_simd_f32s(&self.result[(row + i) * width + column..][..span]).0,
                    );
                }
                for j in 0..depth {
                    let right = right(j);
                    for (sums, left) in sums.iter_mut().zip(rows) {
                        add_multiple(simd, sums, left[j], right);
                    }
                }
            }
            Left::ByColumns { values, stride } => {
                for j in 0..depth {
                    let (left, right) = (&values[j * stride + row..][..ROWS], right(j));
                    for i in 0..ROWS {
                        add_multiple(simd, &mut sums[i], left[i], right);
                    }
                }
            }
        }
        for (i, sums) in sums.into_iter().enumerate() {
            let result = S::as_mut_simd_f32s(&mut self.result[(row + i) * width + column..][..span]).0;
            for (result, sum) in result.iter_mut().zip(sums) {
                *result = sum;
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

/// The first vector of `values`, or as much of one as there is.
#[inline(always)]
fn load<S: Simd>(simd: S, values: &[f32]) -> S::f32s {
    match S::as_simd_f32s(values).0.first() {
        Some(&vector) => vector,
        None => simd.partial_load_f32s(values),
    }
}
