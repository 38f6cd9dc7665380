//! What a machine's operations read and return.

/// One side of a matrix. A vector along `Rows` has one entry for each row.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub enum Side {
    /// The first axis.
    Rows,
    /// The second axis.
    Columns,
}

impl Side {
    /// Its place in a shape.
    pub(crate) fn axis(self) -> usize {
        if self == Self::Rows { 0 } else { 1 }
    }

    pub(crate) fn other(self) -> Self {
        if self == Self::Rows { Self::Columns } else { Self::Rows }
    }
}

/// What a formula reads at each entry of a `[rows, columns]` matrix.
#[derive(Debug)]
#[non_exhaustive]
pub enum Source<'a, T> {
    /// That entry of a matrix of the same shape, or the one entry of a `[1, 1]` matrix.
    Of(&'a T),
    /// The same, for a matrix that is needed no more. The machine may then reuse its buffer for a result.
    Take(T),
    /// The same number at every entry.
    Number(f64),
    /// Its row's entry of a `[1, rows]` matrix.
    EachRow(&'a T),
    /// Its column's entry of a `[1, columns]` matrix.
    EachColumn(&'a T),
    /// That entry of `A' B`, for thin `A` along the rows and `B` along the columns.
    Product(&'a T, &'a T),
}

/// What becomes of one of a formula's results.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Output {
    /// A new matrix of its values, `[rows, columns]`.
    Entries,
    /// Their sum in each row, or in each column: `[1, side]`.
    Sums(Side),
    /// The sum of all, `[1, 1]`.
    Total,
}

impl Output {
    /// Its shape, for a formula over a matrix of the shape `domain`.
    pub(crate) fn shape(self, domain: [usize; 2]) -> [usize; 2] {
        match self {
            Self::Entries => domain,
            Self::Sums(side) => [1, domain[side.axis()]],
            Self::Total => [1, 1],
        }
    }
}

/// An operand of a matrix product.
#[derive(Debug)]
pub enum Factor<'a, T> {
    /// The matrix as it is.
    Plain(&'a T),
    /// Its transpose.
    Transposed(&'a T),
}

impl<'a, T> Factor<'a, T> {
    /// The matrix, and whether it is transposed.
    pub(crate) fn parts(&self) -> (&'a T, bool) {
        match *self {
            Self::Plain(matrix) => (matrix, false),
            Self::Transposed(matrix) => (matrix, true),
        }
    }
}
