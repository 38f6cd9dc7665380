//! What solvers can do with rows in host memory, beside passes.

use faer::Mat;

/// Dense or sparse rows in host memory.
pub(crate) trait RowAccess: Sync {
    /// The lower triangle of `sum(weight * x x')` over these rows and their weights, where `x` is the row with
    /// a 1 appended.
    fn gram(&self, rows: &[(usize, f64)], allows_f32: bool) -> Mat<f64>;

    /// Rough nanoseconds of one core that a row takes in [`gram`](Self::gram).
    fn gram_cost(&self, allows_f32: bool) -> f64;

    /// The rows, if each is held whole.
    fn as_dense(&self) -> Option<&dyn DenseRows> {
        None
    }

    /// For each row of `order` in turn: gives `step` its position there and its inner product with `weights`, and
    /// adds the row to `weights` as many times as that returns.
    fn descend(&self, order: &[usize], weights: &mut [f64], step: &mut dyn FnMut(usize, f64) -> f64);
}

/// Dense rows in host memory.
pub(crate) trait DenseRows: Sync {
    /// Fills `part`, which holds zeros, with `scale` times a row's entries from the column `first` on. The row has
    /// a 1 appended.
    fn copy_part(&self, row: usize, scale: f64, first: usize, part: &mut [f32]);
}
