//! Applying a formula to every entry of a matrix, a tile of whole rows at a time.
//!
//! What is no f32 matrix in memory is first written out for the tile, and so is each term of a sum. The
//! formula's loop then sees only slices of one length.

use std::array::from_fn;

use burn::tensor::DType;
use nys_core::internal::threads;
use pulp::Simd;

use super::context::Cpu;
use super::halves::{Changed, widen_into};
use super::matrix::Matrix;
use super::multiply::{Left, Product};
use super::scratch::LINE;
use super::shares::share_rows;
use super::sums::{add_rows, fill, row_totals, total};
use super::vector::{Vector, vectorised};
use crate::operands::{Output, Side, Source};

/// Entries in a tile: several tiles fit the L1 cache.
const TILE: usize = 1024;
/// A tile has a multiple of this many rows, as a product works on that many at once.
const ROW_GROUP: usize = 4;

/// A [`Source`] for one matrix of a stack.
#[derive(Clone, Copy)]
enum Input<'a> {
    Entries(&'a [f32]),
    /// The first output has taken over its buffer. Its tile is only a stand-in.
    InFirstOutput,
    Halves(&'a [u16], DType),
    Number(f32),
    EachRow(&'a [f32]),
    EachColumn(&'a [f32]),
    Product {
        left: &'a [f32],
        right: &'a [f32],
        rank: usize,
    },
}

impl<'a> Input<'a> {
    fn new(source: &'a Source<Matrix>, index: usize, shape: [usize; 2]) -> Self {
        let entrywise = |matrix: &'a Matrix| match matrix.half_part(index) {
            _ if matrix.shape() != shape => Self::Number(matrix.part(index)[0]),
            Some((bits, dtype)) => Self::Halves(bits, dtype),
            None => Self::Entries(matrix.part(index)),
        };
        match *source {
            Source::Of(matrix) => entrywise(matrix),
            Source::Take(ref matrix) => entrywise(matrix),
            Source::Number(number) => Self::Number(number as f32),
            Source::EachRow(vector) => Self::EachRow(vector.part(index)),
            Source::EachColumn(vector) => Self::EachColumn(vector.part(index)),
            Source::Product(left, right) => {
                Self::Product { left: left.part(index), right: right.part(index), rank: left.shape()[0] }
            }
        }
    }
}

/// The rows that one thread sweeps, from `first_row` on.
struct Share<'a, const C: usize, const S: usize> {
    first_row: usize,
    rows: usize,
    changed: [Changed<'a>; C],
    /// Entries, and sums for each row, are those of this share's rows. Other sums start at zero.
    found: [&'a mut [f32]; S],
}

/// All that the shares of one matrix have in common.
struct Sweep<'a, V, const R: usize, const S: usize> {
    cpu: &'a Cpu<'a, V>,
    shape: [usize; 2],
    inputs: [Input<'a>; R],
    outputs: [Output; S],
}

/// See `Machine::sweep`. If the first source is taken, and the first output has its shape, they share a buffer.
pub(super) fn sweep<V: Simd, const C: usize, const R: usize, const S: usize>(
    cpu: &Cpu<V>,
    shape: [usize; 2],
    mut changed: [&mut Matrix; C],
    mut read: [Source<Matrix>; R],
    outputs: [Output; S],
    formula: impl Fn([Vector<V>; C], [Vector<V>; R]) -> ([Vector<V>; C], [Vector<V>; S]) + Copy + Sync,
) -> [Matrix; S] {
    let mut reused = match (read.first_mut(), outputs.first()) {
        (Some(Source::Take(matrix)), Some(Output::Entries)) if matrix.shape() == shape => {
            Some(std::mem::replace(matrix, Matrix::zeros(1, [1, 1])))
        }
        _ => None,
    };
    let is_reusing = reused.is_some();
    let mut found = outputs
        .map(|output| reused.take().unwrap_or_else(|| Matrix::zeros(cpu.matrices, output.shape(shape))));
    for index in 0..cpu.matrices {
        let inputs = from_fn(|place| match place {
            0 if is_reusing => Input::InFirstOutput,
            _ => Input::new(&read[place], index, shape),
        });
        let whole = Share {
            first_row: 0,
            rows: shape[0],
            changed: changed.each_mut().map(|matrix| matrix.changed_part(index)),
            found: found.each_mut().map(|found| found.part_mut(index)),
        };
        Sweep { cpu, shape, inputs, outputs }.share_out(whole, &|changed, read, terms| {
            vectorised(
                cpu.simd,
                #[inline(always)]
                move || apply(cpu.simd, changed, read, terms, is_reusing, formula),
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
        let Share { mut changed, mut found, .. } = whole;
        // A share writes its part of an output that goes by rows. For any other, it has partial sums.
        let per_row = self.outputs.map(|output| match output {
            Output::Entries => columns,
            Output::Sums(Side::Rows) => 1,
            Output::Sums(Side::Columns) | Output::Total => 0,
        });
        let lengths: [usize; S] = from_fn(|s| if per_row[s] == 0 { found[s].len() } else { 0 });
        let mut partials = lengths.map(|length| vec![0.0; count * length]);
        let mut rests = partials.each_mut().map(Vec::as_mut_slice);
        for s in (0..S).filter(|&s| per_row[s] > 0) {
            rests[s] = std::mem::take(&mut found[s]);
        }
        let next_share = |first_row: usize| {
            let rows = share.min(rows - first_row);
            let found =
                from_fn(|s| rests[s].split_off_mut(..lengths[s] + rows * per_row[s]).unwrap_or_default());
            Share {
                first_row,
                rows,
                changed: changed.each_mut().map(|rest| rest.split_off(rows * columns)),
                found,
            }
        };
        let shares: Vec<Share<C, S>> = (0..rows).step_by(share).map(next_share).collect();
        threads::for_each(shares.into_iter(), |share| self.run(share, kernel));

        for (sums, partials) in found.iter_mut().zip(&partials).filter(|(sums, _)| !sums.is_empty()) {
            for partial in partials.chunks(sums.len()) {
                sums.iter_mut().zip(partial).for_each(|(sum, partial)| *sum += partial);
            }
        }
    }

    /// Sweeps one share, tile by tile.
    fn run<const C: usize>(&self, mut share: Share<C, S>, kernel: &Kernel<C, R, S>) {
        let (simd, columns) = (self.cpu.simd, self.shape[1]);
        let written = self.inputs.iter().filter(|input| !matches!(input, Input::Entries(_))).count();
        let widened = share.changed.iter().filter(|changed| changed.is_half()).count();
        let tile_rows = (TILE / columns).max(1).next_multiple_of(ROW_GROUP).min(share.rows);
        // One more line keeps the tiles from falling on the same sets of the cache.
        let stride = (tile_rows * columns).next_multiple_of(LINE) + LINE;
        self.cpu.scratch.lend((written + widened + S) * stride, |scratch| {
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
                        let mut places = terms.each_mut().map(|terms| &mut terms[..length]);
                        for ((place, found), output) in
                            places.iter_mut().zip(&mut share.found).zip(self.outputs)
                        {
                            if output == Output::Entries {
                                *place = &mut found[row * columns..][..length];
                            }
                        }
                        kernel(entries, read, places);
                        for (changed, tile) in changed.iter_mut().zip(&wide) {
                            changed.store(tile);
                        }
                        for ((sums, terms), kind) in share.found.iter_mut().zip(&terms).zip(self.outputs) {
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
        let (simd, [all_rows, columns]) = (self.cpu.simd, self.shape);
        match input {
            Input::Entries(entries) => return &entries[first * columns..][..rows * columns],
            Input::Halves(bits, dtype) => widen_into(tile, &bits[first * columns..][..rows * columns], dtype),
            Input::Number(number) if is_first_tile => fill(simd, &mut tile[..rows * columns], number),
            Input::EachColumn(values) if is_first_tile => {
                tile.chunks_exact_mut(columns).take(rows).for_each(|row| row.copy_from_slice(values));
            }
            Input::Number(_) | Input::EachColumn(_) | Input::InFirstOutput => {}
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
    fn add_up(&self, kind: Output, terms: &[f32], sums: &mut [f32], [first, rows]: [usize; 2]) {
        let (simd, columns) = (self.cpu.simd, self.shape[1]);
        match kind {
            Output::Entries => {}
            Output::Total => sums[0] += total(simd, terms),
            Output::Sums(Side::Rows) => row_totals(simd, &mut sums[first..][..rows], terms, columns),
            Output::Sums(Side::Columns) => add_rows(simd, sums, terms, rows),
        }
    }
}

/// Applies `formula` to slices of one length. If it `is_reusing`, the first of `terms` holds the first input.
#[inline(always)]
fn apply<V: Simd, const C: usize, const R: usize, const S: usize>(
    simd: V,
    mut changed: [&mut [f32]; C],
    read: [&[f32]; R],
    mut terms: [&mut [f32]; S],
    is_reusing: bool,
    formula: impl Fn([Vector<V>; C], [Vector<V>; R]) -> ([Vector<V>; C], [Vector<V>; S]),
) {
    let length = changed.first().or(terms.first()).map_or(0, |entries| entries.len());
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
        if let (true, Some(lane), Some(vectors)) = (is_reusing, inputs.first_mut(), term_vectors.first()) {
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
        if let (true, Some(lane), Some(entries)) = (is_reusing, inputs.first_mut(), terms.first()) {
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
