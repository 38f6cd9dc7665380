//! Multiplying a matrix by a few vectors on both sides, in one pass over it.

use faer::Accum;
use nys_core::internal::threads;

use super::blocks::{Blocks, MOST_SHARES};
use super::memory::{Pool, at_least};
use super::multiply::{Left, Product};
use super::passes::{Blend, run};

/// The memory that one step works in.
#[derive(Default)]
pub(in crate::optimizers::kron) struct Workspace {
    pub(super) first: Projection,
    pub(super) second: Projection,
    /// Room for a `[rank, rank]` matrix.
    pub(super) cross: Vec<f32>,
    /// Room for a block of rows, for each thread.
    pub(super) rooms: Pool<Vec<f32>>,
}

/// Room for the products of a matrix `M` with `left` and `right`.
#[derive(Default)]
pub(super) struct Projection {
    /// Each share's part of `left M`.
    partials: Vec<f32>,
    by_right: Vec<f32>,
    /// `right'`, row by row.
    right: Vec<f32>,
}

/// The products themselves.
pub(super) struct Projected<'a> {
    /// `left M`, `[left vectors, columns]`.
    pub by_left: &'a mut [f32],
    /// `M right'`, `[rows, right vectors]`.
    pub by_right: &'a mut [f32],
    /// `right'`, `[columns, right vectors]`.
    pub right: &'a [f32],
    /// The sum of what the shares returned.
    pub sum: f64,
}

/// Takes one share's rows, a block at a time.
pub(super) struct Projector<'a> {
    /// `[left vectors, rows]`.
    left: Left<'a>,
    /// `[columns, right vectors]`.
    right: &'a [f32],
    columns: usize,
    /// The share's part of `left M`, and its rows of `M right'`.
    partial: &'a mut [f32],
    by_right: &'a mut [f32],
    first_row: usize,
    rows_done: usize,
}

impl Projection {
    /// Calls `feed` on each of `shares`, which must give that share's rows to the projector, in order.
    /// `left` is `[left_vectors, rows]`, and `right` is `[vectors, columns]`.
    pub fn run<I>(
        &mut self,
        blocks: Blocks,
        (left, left_vectors): (Left, usize),
        right: &[f32],
        shares: I,
        feed: impl Fn(I::Item, &mut Projector) -> f64 + Sync,
    ) -> Projected<'_>
    where
        I: DoubleEndedIterator + ExactSizeIterator + Send,
    {
        let columns = blocks.columns;
        let (partial_size, vectors) = (left_vectors * columns, right.len() / columns);
        let partials = at_least(&mut self.partials, blocks.shares() * partial_size);
        let by_right = at_least(&mut self.by_right, blocks.rows * vectors);
        let transposed = at_least(&mut self.right, right.len());
        for_each_transposed(transposed, right, columns, |to, from| *to = from);
        let right = &*transposed;

        let mut sums = [0.0; MOST_SHARES];
        let outputs = partials.chunks_mut(partial_size).zip(by_right.chunks_mut(blocks.share_rows * vectors));
        let jobs = shares.zip(outputs).zip(&mut sums).enumerate();
        threads::for_each(jobs, |(index, ((share, (partial, by_right)), sum))| {
            let first_row = index * blocks.share_rows;
            *sum = feed(
                share,
                &mut Projector { left, right, columns, partial, by_right, first_row, rows_done: 0 },
            );
        });
        let (by_left, others) = partials.split_at_mut(partial_size);
        others
            .chunks(partial_size)
            .for_each(|part| run(Blend { total: by_left, kept: 1.0, part, scale: 1.0 }));
        Projected { by_left, by_right, right, sum: sums.iter().sum() }
    }
}

impl Projector<'_> {
    /// Takes the next `block` of whole rows.
    pub fn add(&mut self, block: &[f32]) {
        let (columns, vectors) = (self.columns, self.right.len() / self.columns);
        let height = block.len() / columns;
        let result = &mut self.by_right[self.rows_done * vectors..][..height * vectors];
        let left = Left::ByRows { values: block, stride: columns };
        Product { result, left, right: self.right, width: vectors, accumulate: Accum::Replace }.run();

        let left = self.left.skip_columns(self.first_row + self.rows_done);
        let accumulate = if self.rows_done == 0 { Accum::Replace } else { Accum::Add };
        Product { result: self.partial, left, right: block, width: columns, accumulate }.run();
        self.rows_done += height;
    }
}

/// Calls `each` on every entry of `target`, with the matching entry of the transpose of `source`, which is
/// rows of `width`.
pub(super) fn for_each_transposed(
    target: &mut [f32],
    source: &[f32],
    width: usize,
    each: impl Fn(&mut f32, f32),
) {
    /// Rows of the source that stay in the L1 cache together.
    const ROWS: usize = 128;
    let height = source.len() / width;
    for (part, source) in source.chunks(ROWS * width).enumerate() {
        for (column, target) in target.chunks_exact_mut(height).enumerate() {
            for (target, row) in target[part * ROWS..].iter_mut().zip(source.chunks_exact(width)) {
                each(target, row[column]);
            }
        }
    }
}
