//! Finding the columns that are mixes of others.

use std::cmp::Reverse;
use std::collections::BinaryHeap;

use faer::linalg::triangular_solve::solve_upper_triangular_in_place;
use faer::{Col, ColRef, Mat, MatRef, Par};

/// A column is redundant if the others explain it up to this share of its length, which is rounding,
const REDUNDANT: f64 = 1e-13;
/// and up to this share of its spread. Columns far from zero are all much alike, and yet differ.
const WITHIN_SPREAD: f64 = 1e-6;
/// A column waits if it adds less than this share of what the next one might. It is the usual threshold of sparse
/// pivoting, and spares most columns a second look.
const LEAST_PIVOT: f64 = 0.01;

/// What a column was like before it was scaled to unit length.
#[derive(Clone, Copy)]
pub(super) struct Size {
    pub length: f64,
    /// How much it varies, over that length.
    pub spread: f64,
}

pub(super) struct Split {
    /// The columns that are independent.
    pub kept: Vec<usize>,
    /// The others, each with its mix of the first so many of those.
    pub mixes: Vec<(usize, Vec<f64>)>,
}

/// Whether a column with this `spread` is redundant, if a `mix` of others leaves a part of this `length`.
fn is_redundant(length: f64, mix: ColRef<f64>, spread: f64) -> bool {
    length <= (REDUNDANT * (1.0 + mix.norm_l2())).min(WITHIN_SPREAD * spread)
}

/// Splits the columns of `matrix`, which have unit length and had these `sizes`.
pub(super) fn split(matrix: Mat<f64>, sizes: &[Size]) -> Split {
    if matrix.nrows() <= 2 * matrix.ncols() {
        return split_longest_first(matrix.as_ref(), sizes);
    }
    // A tall matrix's triangular factor has the same lengths and angles. But faer rounds small parts of it to
    // zero, so the mixes are checked on the matrix itself.
    let Split { mut kept, mut mixes } = split_longest_first(matrix.qr().thin_R(), sizes);
    let mut recipes = Mat::<f64>::zeros(matrix.ncols(), mixes.len());
    for (recipe, (at, mix)) in mixes.iter().enumerate() {
        recipes[(*at, recipe)] = -1.0;
        kept.iter().zip(mix).for_each(|(&basic, &share)| recipes[(basic, recipe)] = share);
    }
    let remainders = matrix * recipes;
    let mut lengths = remainders.col_iter().map(|remainder| remainder.norm_l2());
    mixes.retain(|(at, mix)| {
        let holds = lengths
            .next()
            .is_some_and(|length| is_redundant(length, ColRef::from_slice(mix), sizes[*at].spread));
        kept.extend((!holds).then_some(*at));
        holds
    });
    Split { kept, mixes }
}

/// Keeps each column that is independent of those kept so far. Those that add most in the data's own scale come
/// first, so that a mix has no large numbers.
fn split_longest_first(matrix: MatRef<f64>, sizes: &[Size]) -> Split {
    let most = matrix.nrows().min(matrix.ncols());
    let (mut axes, mut triangle) = (Mat::<f64>::zeros(matrix.nrows(), most), Mat::<f64>::zeros(most, most));
    let (mut kept, mut mixes) = (Vec::new(), Vec::new());
    // Each column waits with the most that it can add. Lengths have the order of their bits.
    let ticket = |length: f64, at: usize| (length.to_bits(), Reverse(at));
    let mut waiting: BinaryHeap<_> =
        sizes.iter().enumerate().map(|(at, size)| ticket(size.length, at)).collect();
    while let Some((_, Reverse(at))) = waiting.pop() {
        let rank = kept.len();
        let (along, rest) = project(axes.subcols(0, rank), matrix.col(at));
        let mut mix = along.clone();
        solve_upper_triangular_in_place(triangle.submatrix(0, 0, rank, rank), mix.as_mat_mut(), Par::Seq);
        let left = rest.norm_l2();
        if rank == most || is_redundant(left, mix.as_ref(), sizes[at].spread) {
            mixes.push((at, mix.iter().copied().collect()));
            continue;
        }
        let adds = left * sizes[at].length;
        if waiting.peek().is_some_and(|&(next, _)| adds < LEAST_PIVOT * f64::from_bits(next)) {
            waiting.push(ticket(adds, at));
            continue;
        }
        axes.col_mut(rank).copy_from(rest / left);
        triangle.col_mut(rank).subrows_mut(0, rank).copy_from(along);
        triangle[(rank, rank)] = left;
        kept.push(at);
    }
    Split { kept, mixes }
}

/// A column's coordinates along orthonormal `axes`, and what is left of it. The second round removes the
/// rounding of the first.
fn project(axes: MatRef<f64>, column: ColRef<f64>) -> (Col<f64>, Col<f64>) {
    let (mut along, mut rest) = (Col::zeros(axes.ncols()), column.to_owned());
    for _ in 0..2 {
        let more = axes.transpose() * &rest;
        rest -= axes * &more;
        along += more;
    }
    (along, rest)
}
