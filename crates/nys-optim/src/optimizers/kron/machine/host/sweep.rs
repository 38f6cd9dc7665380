//! Applying a formula to every entry of a matrix, a tile of whole rows at a time.
//!
//! What is no f32 matrix in memory is first written out for the tile, and so is each term of a sum. The
//! formula's loop then sees only slices of one length.

use std::array::from_fn;

use burn::tensor::DType;
use nys_core::internal::threads;
use pulp::Simd;

use super::Host;
use super::halves::{Changed, widen_into};
use super::matrix::Matrix;
use super::memory::LINE;
use super::multiply::{Left, Product};
use super::shares::share_rows;
use super::sums::{add_rows, fill, row_totals, total};
use super::vector::{Vector, vectorised};
use crate::optimizers::kron::machine::{Machine, Side, Source, Sum, leading};

/// Entries in a tile: several tiles fit the L1 cache.
const TILE: usize = 1024;
/// A tile has a multiple of this many rows, as a product works on that many at once.
const ROW_GROUP: usize = 4;

/// A [`Source`] for one matrix of a stack.
#[derive(Clone, Copy)]
enum Input<'a> {
    Entries(&'a [f32]),
    Halves(&'a [u16], DType),
    Number(f32),
    EachRow(&'a [f32]),
    EachColumn(&'a [f32]),
    Product { left: &'a [f32], right: &'a [f32], rank: usize },
}

impl<'a> Input<'a> {
    fn new(source: &Source<'a, Matrix>, index: usize, shape: [usize; 2]) -> Self {
        match *source {
            Source::Of(matrix) if [matrix.rows, matrix.columns] == shape => match matrix.half_part(index) {
                Some((bits, dtype)) => Self::Halves(bits, dtype),
                None => Self::Entries(matrix.part(index)),
            },
            Source::Of(number) => Self::Number(number.part(index)[0]),
            Source::Number(number) => Self::Number(number as f32),
            Source::EachRow(vector) => Self::EachRow(vector.part(index)),
            Source::EachColumn(vector) => Self::EachColumn(vector.part(index)),
            Source::Product(left, right) => {
                Self::Product { left: left.part(index), right: right.part(index), rank: left.rows }
            }
        }
    }
}

/// The rows that one thread sweeps, from `first_row` on.
struct Share<'a, const C: usize, const S: usize> {
    first_row: usize,
    rows: usize,
    changed: [Changed<'a>; C],
    /// These start at zero. A sum for each row has this share's rows alone.
    sums: [&'a mut [f32]; S],
}

/// All that the shares of one matrix have in common.
struct Sweep<'a, V, const R: usize, const S: usize> {
    host: &'a Host<'a, V>,
    shape: [usize; 2],
    inputs: [Input<'a>; R],
    sums: [Sum; S],
}

/// See [`Machine::sweep`].
pub(super) fn sweep<V: Simd, const C: usize, const R: usize, const S: usize>(
    host: &Host<V>,
    mut changed: [&mut Matrix; C],
    read: [Source<Matrix>; R],
    sums: [Sum; S],
    formula: impl Fn([Vector<V>; C], [Vector<V>; R]) -> ([Vector<V>; C], [Vector<V>; S]) + Copy + Sync,
) -> [Matrix; S] {
    let shape @ [rows, columns] = host.shape(leading(&changed, &read));
    let mut found = sums.map(|sum| match sum {
        Sum::Each(Side::Rows) => host.zeros([1, rows]),
        Sum::Each(Side::Columns) => host.zeros([1, columns]),
        Sum::All => host.zeros([1, 1]),
    });
    for index in 0..host.matrices {
        let inputs = read.each_ref().map(|source| Input::new(source, index, shape));
        let whole = Share {
            first_row: 0,
            rows,
            changed: changed.each_mut().map(|matrix| matrix.changed_part(index)),
            sums: found.each_mut().map(|sums| sums.part_mut(index)),
        };
        Sweep { host, shape, inputs, sums }.share_out(whole, &|changed, read, terms| {
            vectorised(
                host.simd,
                #[inline(always)]
                move || apply(host.simd, changed, read, terms, formula),
            );
        });
    }
    found
}

/// Applies a formula to one tile: to the entries that change, those that are read, and the places of its terms.
type Kernel<'a, const C: usize, const R: usize, const S: usize> =
    dyn Fn([&mut [f32]; C], [&[f32]; R], [&mut [f32]; S]) + Sync + 'a;

impl<V: Simd, const R: usize, const S: usize> Sweep<'_, V, R, S> {
    /// Sweeps the `whole` matrix, on several threads if it is large.
    fn share_out<const C: usize>(&self, whole: Share<C, S>, kernel: &Kernel<C, R, S>) {
        let ([rows, columns], share) = (self.shape, share_rows(self.shape));
        if rows <= share {
            return self.run(whole, kernel);
        }
        let count = rows.div_ceil(share);
        let Share { mut changed, mut sums, .. } = whole;
        let lengths =
            from_fn::<_, S, _>(|s| if self.sums[s] == Sum::Each(Side::Rows) { share } else { sums[s].len() });
        let mut partials = lengths.map(|length| vec![0.0; count * length]);
        let mut partial_chunks = partials.each_mut().map(|partials| {
            let length = partials.len() / count;
            partials.chunks_mut(length)
        });
        let next_share = |first_row: usize| Share {
            first_row,
            rows: share.min(rows - first_row),
            changed: changed.each_mut().map(|rest| rest.split_off(share.min(rows - first_row) * columns)),
            sums: partial_chunks.each_mut().map(|chunks| chunks.next().unwrap_or_default()),
        };
        let shares: Vec<Share<C, S>> = (0..rows).step_by(share).map(next_share).collect();
        threads::for_each(shares.into_iter(), |share| self.run(share, kernel));

        for ((sums, partials), kind) in sums.iter_mut().zip(partials).zip(self.sums) {
            if kind == Sum::Each(Side::Rows) {
                sums.copy_from_slice(&partials[..rows]);
            } else {
                for partial in partials.chunks(sums.len()) {
                    sums.iter_mut().zip(partial).for_each(|(sum, partial)| *sum += partial);
                }
            }
        }
    }

    /// Sweeps one share, tile by tile.
    fn run<const C: usize>(&self, mut share: Share<C, S>, kernel: &Kernel<C, R, S>) {
        let (simd, columns) = (self.host.simd, self.shape[1]);
        let written = self.inputs.iter().filter(|input| !matches!(input, Input::Entries(_))).count();
        let widened = share.changed.iter().filter(|changed| changed.is_half()).count();
        let tile_rows = (TILE / columns).max(1).next_multiple_of(ROW_GROUP).min(share.rows);
        // One more line keeps the tiles from falling on the same sets of the cache.
        let stride = (tile_rows * columns).next_multiple_of(LINE) + LINE;
        self.host.scratch.lend((written + widened + S) * stride, |scratch| {
            let mut tiles = scratch.chunks_exact_mut(stride);
            let mut inputs = self.inputs.map(|input| match input {
                Input::Entries(_) => (input, Default::default()),
                _ => (input, tiles.next().unwrap_or_default()),
            });
            let mut wide: [&mut [f32]; C] = share.changed.each_ref().map(|changed| {
                if changed.is_half() { tiles.next().unwrap_or_default() } else { Default::default() }
            });
            let mut terms: [&mut [f32]; S] = from_fn(|_| tiles.next().unwrap_or_default());
            vectorised(
                simd,
                #[inline(always)]
                || {
                    let mut row = 0;
                    while row < share.rows {
                        let rows = tile_rows.min(share.rows - row);
                        let length = rows * columns;
                        let mut read: [&[f32]; R] = [&[]; R];
                        for (read, (input, tile)) in read.iter_mut().zip(&mut inputs) {
                            *read = self.entries(*input, tile, [share.first_row + row, rows], row == 0);
                        }
                        let mut changed = share.changed.each_mut().map(|rest| rest.split_off(length));
                        let mut entries: [&mut [f32]; C] = from_fn(|_| Default::default());
                        for ((entries, changed), tile) in entries.iter_mut().zip(&mut changed).zip(&mut wide)
                        {
                            *entries = changed.load(tile);
                        }
                        kernel(entries, read, terms.each_mut().map(|terms| &mut terms[..length]));
                        for (changed, tile) in changed.iter_mut().zip(&wide) {
                            changed.store(tile);
                        }
                        for ((sums, terms), kind) in share.sums.iter_mut().zip(&terms).zip(self.sums) {
                            self.add_up(kind, &terms[..length], sums, [row, rows]);
                        }
                        row += rows;
                    }
                },
            );
        });
    }

    /// What `input` has in `rows` rows from `first` on. If need be, it is written to `tile`.
    #[inline(always)]
    fn entries<'t>(
        &self,
        input: Input<'t>,
        tile: &'t mut [f32],
        [first, rows]: [usize; 2],
        is_first_tile: bool,
    ) -> &'t [f32] {
        let (simd, [all_rows, columns]) = (self.host.simd, self.shape);
        match input {
            Input::Entries(entries) => return &entries[first * columns..][..rows * columns],
            Input::Halves(bits, dtype) => widen_into(tile, &bits[first * columns..][..rows * columns], dtype),
            Input::Number(number) if is_first_tile => fill(simd, &mut tile[..rows * columns], number),
            Input::EachColumn(values) if is_first_tile => {
                tile.chunks_exact_mut(columns).take(rows).for_each(|row| row.copy_from_slice(values));
            }
            Input::Number(_) | Input::EachColumn(_) => {}
            Input::EachRow(values) => {
                for (row, &value) in values[first..][..rows].iter().enumerate() {
                    fill(simd, &mut tile[row * columns..][..columns], value);
                }
            }
            Input::Product { left, right, rank } => {
                let left = Left::ByColumns { values: &left[first..], stride: all_rows };
                Product { result: tile, left, right, height: rows, depth: rank, width: columns }.run(simd);
            }
        }
        &tile[..rows * columns]
    }

    /// Adds the `terms` of a share's `rows` rows from `first` on to its `sums`.
    #[inline(always)]
    fn add_up(&self, kind: Sum, terms: &[f32], sums: &mut [f32], [first, rows]: [usize; 2]) {
        let (simd, columns) = (self.host.simd, self.shape[1]);
        match kind {
            Sum::All => sums[0] += total(simd, terms),
            Sum::Each(Side::Rows) => row_totals(simd, &mut sums[first..][..rows], terms, columns),
            Sum::Each(Side::Columns) => add_rows(simd, sums, terms, rows),
        }
    }
}

/// Applies `formula` to slices of one length.
#[inline(always)]
fn apply<V: Simd, const C: usize, const R: usize, const S: usize>(
    simd: V,
    mut changed: [&mut [f32]; C],
    read: [&[f32]; R],
    mut terms: [&mut [f32]; S],
    formula: impl Fn([Vector<V>; C], [Vector<V>; R]) -> ([Vector<V>; C], [Vector<V>; S]),
) {
    let length = changed.first().map_or_else(|| read[0].len(), |entries| entries.len());
    let (count, zero) = (length / V::F32_LANES, Vector { simd, entries: simd.splat_f32s(0.0) });
    let (mut old, mut inputs) = ([zero; C], [zero; R]);

    // Slices that are cut to `count` need no checks in the loop.
    let mut changed_vectors = changed.each_mut().map(
        #[inline(always)]
        |entries| &mut V::as_mut_simd_f32s(entries).0[..count],
    );
    let mut term_vectors = terms.each_mut().map(
        #[inline(always)]
        |entries| &mut V::as_mut_simd_f32s(entries).0[..count],
    );
    let read_vectors = read.map(
        #[inline(always)]
        |entries| &V::as_simd_f32s(entries).0[..count],
    );
    for index in 0..count {
        for (lane, vectors) in old.iter_mut().zip(&changed_vectors) {
            lane.entries = vectors[index];
        }
        for (lane, vectors) in inputs.iter_mut().zip(&read_vectors) {
            lane.entries = vectors[index];
        }
        let (new, found) = formula(old, inputs);
        for (vectors, lane) in changed_vectors.iter_mut().zip(&new) {
            vectors[index] = lane.entries;
        }
        for (vectors, lane) in term_vectors.iter_mut().zip(&found) {
            vectors[index] = lane.entries;
        }
    }

    let done = count * V::F32_LANES;
    if done < length {
        for (lane, entries) in old.iter_mut().zip(&changed) {
            lane.entries = simd.partial_load_f32s(&entries[done..]);
        }
        for (lane, entries) in inputs.iter_mut().zip(&read) {
            lane.entries = simd.partial_load_f32s(&entries[done..]);
        }
        let (new, found) = formula(old, inputs);
        for (entries, lane) in changed.iter_mut().zip(&new) {
            simd.partial_store_f32s(&mut entries[done..], lane.entries);
        }
        for (entries, lane) in terms.iter_mut().zip(&found) {
            simd.partial_store_f32s(&mut entries[done..], lane.entries);
        }
    }
}
