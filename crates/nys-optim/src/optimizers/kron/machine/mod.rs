//! The three primitives that NysKron's rule is written in, and the machines that carry them out.
//!
//! A machine knows nothing of the rule. `tensors` runs on any device, `host` on a CPU's own buffers, and
//! `cube` on a GPU.
//!
//! Every matrix here is a stack of matrices, which are treated apart. Shapes leave the stack's axis out. A
//! *thin* matrix is `[rank, side]`: a few vectors, each as long as one side of a parameter.

#[cfg(any(feature = "wgpu", feature = "cuda", feature = "rocm"))]
pub(super) mod cube;
pub(super) mod host;
mod lane;
pub(super) mod tensors;

pub(super) use lane::Lane;

/// One side of a matrix. A vector along `Rows` has one entry for each row.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub(super) enum Side {
    Rows,
    Columns,
}

/// What a sweep reads at each entry of a `[rows, columns]` matrix.
#[derive(Debug)]
pub(super) enum Source<'a, T> {
    /// That entry of a matrix of the same shape, or the one entry of a `[1, 1]` matrix.
    Of(&'a T),
    Number(f64),
    /// Its row's entry of a `[1, rows]` matrix.
    EachRow(&'a T),
    /// Its column's entry of a `[1, columns]` matrix.
    EachColumn(&'a T),
    /// That entry of `A' B`, for thin `A` along the rows and `B` along the columns.
    Product(&'a T, &'a T),
}

/// How a sweep adds up one of its formula's terms.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub(super) enum Sum {
    /// One sum for each row, or for each column: `[1, side]`.
    Each(Side),
    /// `[1, 1]`.
    All,
}

/// Arithmetic on matrices. Nothing here waits for a device.
pub(super) trait Machine {
    type Matrix: Clone;
    /// What a formula calculates with: some entries of a matrix, or all of them.
    type Lane: Lane;

    /// `[rows, columns]`.
    fn shape(&self, matrix: &Self::Matrix) -> [usize; 2];

    /// A matrix of `values`, which are given by rows.
    fn matrix(&self, values: &[f64], shape: [usize; 2]) -> Self::Matrix;

    fn zeros(&self, shape: [usize; 2]) -> Self::Matrix;

    /// Applies `formula` at each entry. It gets the entries of `changed` and `read`, and returns the new
    /// entries of `changed`, and a term for each of `sums`.
    ///
    /// The shape is that of the first matrix in `changed`, or else of the first source, which is then `Of`.
    fn sweep<const C: usize, const R: usize, const S: usize>(
        &self,
        changed: [&mut Self::Matrix; C],
        read: [Source<Self::Matrix>; R],
        sums: [Sum; S],
        formula: impl Fn([Self::Lane; C], [Self::Lane; R]) -> ([Self::Lane; C], [Self::Lane; S]) + Copy + Sync,
    ) -> [Self::Matrix; S];

    /// The coordinates of `matrix` in `basis`, which is thin and lies along `side`. They lie along the other.
    fn project(&self, matrix: &Self::Matrix, basis: &Self::Matrix, side: Side) -> Self::Matrix;

    /// Makes the rows of `thin` orthonormal by Gram and Schmidt's method. Returns each row's length once the
    /// earlier rows were taken out of it, `[1, rank]`.
    ///
    /// A row that keeps no more than `least` of its length is lost in rounding, and becomes zero.
    fn orthonormalise(&self, thin: &mut Self::Matrix, least: f64) -> Self::Matrix;

    /// A [`sweep`](Self::sweep) that changes one matrix, and adds nothing up.
    fn update<const R: usize>(
        &self,
        matrix: &mut Self::Matrix,
        read: [Source<Self::Matrix>; R],
        formula: impl Fn(Self::Lane, [Self::Lane; R]) -> Self::Lane + Copy + Sync,
    ) {
        self.sweep(
            [matrix],
            read,
            [],
            #[inline(always)]
            move |[entry], read| ([formula(entry, read)], []),
        );
    }

    /// A [`sweep`](Self::sweep) that adds up one term, and changes nothing.
    fn sum<const R: usize>(
        &self,
        read: [Source<Self::Matrix>; R],
        sum: Sum,
        formula: impl Fn([Self::Lane; R]) -> Self::Lane + Copy + Sync,
    ) -> Self::Matrix {
        let [found] = self.sweep(
            [],
            read,
            [sum],
            #[inline(always)]
            move |[], read| ([], [formula(read)]),
        );
        found
    }
}

/// The matrix that gives a sweep its shape.
fn leading<'a, T>(changed: &'a [&mut T], read: &[Source<'a, T>]) -> &'a T {
    match (changed.first(), read.first()) {
        (Some(matrix), _) => matrix,
        (None, Some(Source::Of(matrix))) => matrix,
        _ => unreachable!("the rule starts each sweep with a whole matrix"),
    }
}
