//! What the dense, sparse, tabular and GPU forms of the matrix share.

use std::any::Any;
use std::sync::Arc;

use burn::tensor::{Device, Tensor};
use nys_optim::Cost;

use super::row_access::RowAccess;
use super::sweep::Share;
use crate::error::{Error, Result};

/// Fitting holds about twenty f64 vectors of this length.
pub(super) const MOST_COLUMNS: usize = 1 << 26;

/// Where a matrix's entries are.
pub(super) enum Home<'a> {
    Host(&'a dyn RowAccess),
    /// Consecutive rows, each `[rows, columns]`.
    Device(&'a [Tensor<2>]),
    /// The host computes them for each pass.
    Nowhere,
}

/// A way to hold the matrix.
pub(super) trait Storage: Any + Send + Sync {
    /// Entries held.
    fn entries(&self) -> usize;

    /// The columns and values that a row holds.
    fn entries_of(&self, row: usize) -> nys_core::Result<Vec<(usize, f64)>>;

    /// Runs one thread's share of a pass.
    fn sweep(&self, pass: &mut Share) -> nys_core::Result<()>;

    /// Each column's sum, and its sum of squares.
    fn column_sums(&self) -> nys_core::Result<(Vec<f64>, Vec<f64>)>;

    /// Each row's sum of squares.
    fn row_norms(&self) -> nys_core::Result<Vec<f64>>;

    /// The largest size of an entry, if checking the entries found it.
    fn largest(&self) -> Option<f64> {
        None
    }

    /// What one entry costs.
    fn entry_cost(&self) -> Cost;

    /// The most entries that a row holds, if rows differ in that.
    fn widest_row(&self) -> Option<usize> {
        None
    }

    /// Whether these are dense f32 rows on the host, on which a pass that `allows_f32` is faster.
    fn is_f32(&self) -> bool {
        false
    }

    /// Where the entries are.
    fn home(&self) -> Home<'_>;

    /// The matrix without its empty columns, and the columns that are left, if most are empty.
    fn compacted(&self) -> Option<(Arc<dyn Storage>, Vec<u32>)> {
        None
    }

    /// A copy on `device`, if that is where this kind of data is best kept.
    fn upload(&self, _device: &Device) -> Option<Arc<dyn Storage>> {
        None
    }
}

pub(super) fn check_shape(rows: usize, columns: usize) -> Result<()> {
    if rows == 0 || !(1..=MOST_COLUMNS).contains(&columns) {
        let most = MOST_COLUMNS;
        return Err(Error::Data(format!(
            "there are {rows} rows of {columns} features; at least one row, and 1 to {most} features, are needed"
        )));
    }
    Ok(())
}

pub(super) fn not_finite(row: usize, column: usize) -> Error {
    Error::Data(format!("the feature at row {row}, column {column} is NaN or infinite"))
}
