//! Projecting a matrix on a thin basis.

use nys_core::internal::threads;
use pulp::Simd;
use pulp::bytemuck::{cast, cast_slice};

use super::context::Cpu;
use super::multiply::{Left, Product};
use super::shares::share_rows;
use super::sums::{add_rows, fill};
use super::vector::vectorised;

/// Rows that a projection along the rows takes at a time. More are too many streams for the prefetcher.
const BLOCK_ROWS: usize = 32;
/// Rows that a projection along the columns takes at a time: enough sums to keep the multipliers busy.
const TILE_ROWS: usize = 8;

/// One matrix of `shape`, and a basis of `rank` vectors.
#[derive(Clone, Copy)]
pub(super) struct Projection<'a> {
    pub matrix: &'a [f32],
    pub basis: &'a [f32],
    pub shape: [usize; 2],
    pub rank: usize,
}

impl Projection<'_> {
    /// Adds `basis matrix` to `result`, `[rank, columns]`. Each share of rows has its own partial sums.
    pub fn along_rows<S: Simd>(self, cpu: &Cpu<S>, result: &mut [f32]) {
        let (simd, [rows, columns], share) = (cpu.simd, self.shape, share_rows(self.shape));
        let add_share = |index: usize, result: &mut [f32]| {
            let end = rows.min((index + 1) * share);
            for first in (index * share..end).step_by(BLOCK_ROWS) {
                let left = Left::ByRows { values: &self.basis[first..], stride: rows };
                let (right, depth) = (&self.matrix[first * columns..], BLOCK_ROWS.min(end - first));
                Product { result, left, right, height: self.rank, depth, width: columns }.run(simd);
            }
        };
        if rows <= share {
            return add_share(0, result);
        }
        let size = result.len();
        cpu.scratch.lend(rows.div_ceil(share) * size, |partials| {
            threads::for_each(partials.chunks_mut(size).enumerate(), |(index, partial)| {
                vectorised(
                    simd,
                    #[inline(always)]
                    || fill(simd, partial, 0.0),
                );
                add_share(index, partial);
            });
            vectorised(
                simd,
                #[inline(always)]
                || add_rows(simd, result, partials, rows.div_ceil(share)),
            );
        });
    }

    /// Sets `result`, `[rank, rows]`, to `basis matrix'`.
    ///
    /// Inner products of rows would each end in a slow sum across a vector. So a vector holds two neighbouring
    /// entries of each of several basis vectors, and meets the same pair of a row, repeated.
    pub fn along_columns<S: Simd>(self, cpu: &Cpu<S>, result: &mut [f32]) {
        let (simd, [rows, columns], share) = (cpu.simd, self.shape, share_rows(self.shape));
        let width = (2 * self.rank).next_multiple_of(S::F32_LANES);
        let packed_size = columns.div_ceil(2) * width;
        cpu.scratch.lend(packed_size + rows * self.rank, |scratch| {
            let (packed, parts) = scratch.split_at_mut(packed_size);
            self.pack(packed, width);
            let project_share = |(matrix, result): (&[f32], &mut [f32])| {
                let rows = matrix.len() / columns;
                let pairs = Pairs { matrix, shape: [rows, columns], packed, width, rank: self.rank, result };
                vectorised(
                    simd,
                    #[inline(always)]
                    || pairs.run(simd),
                );
            };
            if rows <= share {
                return project_share((self.matrix, result));
            }
            threads::for_each(
                self.matrix.chunks(share * columns).zip(parts.chunks_mut(share * self.rank)),
                project_share,
            );
            for (index, part) in parts.chunks(share * self.rank).enumerate() {
                for (result, found) in result.chunks_mut(rows).zip(part.chunks(part.len() / self.rank)) {
                    result[index * share..][..found.len()].copy_from_slice(found);
                }
            }
        });
    }

    /// Lays the basis out as one row of `width` for each pair of columns. Zeros fill what is left over.
    fn pack(self, packed: &mut [f32], width: usize) {
        if width != 2 * self.rank {
            packed.fill(0.0);
        }
        let (packed, stride) = (packed.as_chunks_mut::<2>().0, width / 2);
        for (vector, entries) in self.basis.chunks_exact(self.shape[1]).enumerate() {
            let (pairs, last) = entries.as_chunks::<2>();
            for (index, &pair) in pairs.iter().enumerate() {
                packed[index * stride + vector] = pair;
            }
            if let &[last] = last {
                packed[pairs.len() * stride + vector] = [last, 0.0];
            }
        }
    }
}

/// Some rows of a matrix, and a packed basis of `rank` vectors.
struct Pairs<'a> {
    matrix: &'a [f32],
    shape: [usize; 2],
    packed: &'a [f32],
    width: usize,
    rank: usize,
    /// `[rank, rows]`.
    result: &'a mut [f32],
}

impl Pairs<'_> {
    #[inline(always)]
    fn run<S: Simd>(mut self, simd: S) {
        let rows = self.shape[0];
        let in_whole_tiles = rows / TILE_ROWS * TILE_ROWS;
        for row in (0..in_whole_tiles).step_by(TILE_ROWS) {
            self.rows::<S, TILE_ROWS>(simd, row);
        }
        for row in in_whole_tiles..rows {
            self.rows::<S, 1>(simd, row);
        }
    }

    #[inline(always)]
    fn rows<S: Simd, const ROWS: usize>(&mut self, simd: S, row: usize) {
        let (mut first, vectors) = (0, self.width / S::F32_LANES);
        while first + 2 <= vectors {
            if S::REGISTER_COUNT < 32 && ROWS == TILE_ROWS {
                self.tile::<S, { TILE_ROWS / 2 }, 2>(simd, row, first);
                self.tile::<S, { TILE_ROWS / 2 }, 2>(simd, row + TILE_ROWS / 2, first);
            } else {
                self.tile::<S, ROWS, 2>(simd, row, first);
            }
            first += 2;
        }
        for first in first..vectors {
            self.tile::<S, ROWS, 1>(simd, row, first);
        }
    }

    /// The sums of `ROWS` rows from `row` on, with `VECTORS` of the packed vectors from `first` on.
    #[inline(always)]
    fn tile<S: Simd, const ROWS: usize, const VECTORS: usize>(&mut self, simd: S, row: usize, first: usize) {
        let ([all_rows, columns], stride) = (self.shape, self.width / S::F32_LANES);
        let packed = S::as_simd_f32s(self.packed).0;
        let mut sums = [[simd.splat_f32s(0.0); VECTORS]; ROWS];
        let basis = |index: usize| &packed[index * stride + first..][..VECTORS];
        let count = columns / 2;
        let mut rows: [&[[f32; 2]]; ROWS] = [&[]; ROWS];
        for (i, pairs) in rows.iter_mut().enumerate() {
            *pairs = &cast_slice(&self.matrix[(row + i) * columns..][..2 * count])[..count];
        }
        let mut pairs = [[0.0; 2]; ROWS];
        for index in 0..count {
            for (pair, row) in pairs.iter_mut().zip(rows) {
                *pair = row[index];
            }
            add_products(simd, &mut sums, pairs, basis(index));
        }
        if columns % 2 == 1 {
            for (i, pair) in pairs.iter_mut().enumerate() {
                *pair = [self.matrix[(row + i + 1) * columns - 1], 0.0];
            }
            add_products(simd, &mut sums, pairs, basis(count));
        }
        // A copy, so that the sums above can stay in registers.
        let found = sums;
        let found: &[[f32; 2]] = cast_slice(found.as_flattened());
        let (per_row, first) = (VECTORS * S::F32_LANES / 2, first * S::F32_LANES / 2);
        for vector in 0..per_row.min(self.rank - first) {
            let result = &mut self.result[(first + vector) * all_rows + row..][..ROWS];
            for (i, result) in result.iter_mut().enumerate() {
                let [even, odd] = found[i * per_row + vector];
                *result = even + odd;
            }
        }
    }
}

/// Adds each row's pair, repeated, times the `basis` to that row's sums.
#[inline(always)]
fn add_products<S: Simd, const ROWS: usize, const VECTORS: usize>(
    simd: S,
    sums: &mut [[S::f32s; VECTORS]; ROWS],
    pairs: [[f32; 2]; ROWS],
    basis: &[S::f32s],
) {
    for (sums, pair) in sums.iter_mut().zip(pairs) {
        let repeated: S::f32s = cast(simd.splat_f64s(cast(pair)));
        for index in 0..VECTORS {
            sums[index] = simd.mul_add_e_f32s(repeated, basis[index], sums[index]);
        }
    }
}
