//! Seeing a parameter of any shape as a stack of matrices.

use nys_kernels::{Side, Source};

/// The widest window that a convolution is taken to have, along one axis and along several. A parameter
/// whose last two axes are both longer is a stack of matrices, such as `[experts, inputs, outputs]`.
/// The second covers the 32-pixel patches of vision transformers.
const WIDEST_WINDOW: usize = 15;
const WIDEST_PATCH: usize = 32;

/// The matrices that a parameter counts as. A vector is one matrix of one row.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Stack {
    pub matrices: usize,
    pub rows: usize,
    pub columns: usize,
    /// Whether each column feeds one output, as in Burn's `Linear`. A kernel's columns are its inputs.
    pub columns_are_outputs: bool,
}

impl Stack {
    pub fn of(shape: &[usize]) -> Self {
        let is_stack = match *shape {
            // A window is seldom wider than its layer has outputs.
            [first, rows, columns] => rows.min(columns) > WIDEST_WINDOW.min(first),
            [_, _, .., rows, columns] => rows.min(columns) > WIDEST_PATCH,
            _ => false,
        };
        let (leading, last_two) = shape.split_at(shape.len().saturating_sub(2));
        if let (true, &[rows, columns]) = (is_stack, last_two) {
            return Self { matrices: leading.iter().product(), rows, columns, columns_are_outputs: true };
        }
        let [rows, columns] = first_axis_by_the_rest(shape);
        Self { matrices: 1, rows, columns, columns_are_outputs: leading.is_empty() }
    }

    pub fn dims(self) -> [usize; 3] {
        [self.matrices, self.rows, self.columns]
    }

    /// Whether it gets Adam's update as a vector does. The gradient of a head with two classes is one
    /// vector and its negative.
    pub fn is_vector(self) -> bool {
        self.rows == 1 || (self.columns_are_outputs && self.columns <= 2)
    }
}

/// The first axis longer than 1, by all the others; or one row, if only one axis is longer than 1.
pub fn first_axis_by_the_rest(shape: &[usize]) -> [usize; 2] {
    let size: usize = shape.iter().product();
    let first = shape.iter().copied().find(|&side| side > 1);
    let rows = first.filter(|&side| side < size).unwrap_or(1);
    [rows, size / rows]
}

/// Which side of a matrix is the short one. A square's is its rows.
#[derive(Debug, Clone, Copy)]
pub struct Sides {
    pub short: Side,
    pub long: Side,
    pub short_length: usize,
    pub long_length: usize,
}

impl Sides {
    pub fn of([rows, columns]: [usize; 2]) -> Self {
        let (short, long) =
            if rows <= columns { (Side::Rows, Side::Columns) } else { (Side::Columns, Side::Rows) };
        Self { short, long, short_length: rows.min(columns), long_length: rows.max(columns) }
    }

    pub fn entries(self) -> f64 {
        (self.short_length * self.long_length) as f64
    }

    /// What turns a sum along the short side into a mean, and one along the long.
    pub fn reciprocals(self) -> [f64; 2] {
        [1.0 / self.short_length as f64, 1.0 / self.long_length as f64]
    }

    /// The matrix that is the product of two thin ones, along the `short` side and the `long`.
    pub fn product<'a, T>(self, short: &'a T, long: &'a T) -> Source<'a, T> {
        if self.short == Side::Rows { Source::Product(short, long) } else { Source::Product(long, short) }
    }
}
