//! The matrix of features, and the one pass over it that everything is made of.

mod dense;
mod device;
mod simd;
mod sparse;
mod sweep;

use std::sync::Arc;

use burn::tensor::{DType, Device, Tensor};
use nys_core::internal::host::{into_values, is_cpu};
use nys_optim::Cost;

use crate::{Error, Result};
use dense::Dense;
use device::OnDevice;
use sparse::Sparse;
use sweep::Pass;
pub(crate) use sweep::{Rows, Run, RunFn, Sweep};

/// A matrix with one row for each sample. Cloning it copies no data.
///
/// ```
/// use nys_linear::Features;
///
/// // The same two rows of three columns.
/// let dense = Features::dense(vec![1.0, 0.0, 2.0, 0.0, 3.0, 0.0], 3)?;
/// let sparse = Features::sparse(vec![0, 2, 3], vec![0, 2, 1], vec![1.0, 2.0, 3.0], 3)?;
/// assert_eq!((dense.rows(), dense.columns()), (sparse.rows(), sparse.columns()));
/// # Ok::<(), nys_linear::Error>(())
/// ```
#[derive(Clone)]
pub struct Features {
    storage: Arc<dyn Storage>,
    rows: usize,
    columns: usize,
}

/// A way to hold the matrix.
trait Storage: Send + Sync {
    /// Entries held.
    fn entries(&self) -> usize;

    /// The columns and values that a row holds.
    fn entries_of(&self, row: usize) -> nys_core::Result<Vec<(usize, f64)>>;

    /// Runs one thread's share of a pass.
    fn sweep(&self, pass: &mut Pass) -> nys_core::Result<()>;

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

    /// Whether to split a pass between threads.
    fn on_host(&self) -> bool {
        true
    }

    /// A copy on `device`, if that is where this kind of data is best kept.
    fn upload(&self, _device: &Device) -> Option<OnDevice> {
        None
    }
}

impl Features {
    /// The most columns allowed, 2^26. Fitting holds about twenty f64 vectors of this length.
    pub const MAX_COLUMNS: usize = 1 << 26;

    /// Row-major `values`, with `columns` in each row.
    pub fn dense(values: Vec<f32>, columns: usize) -> Result<Self> {
        Dense::features(values, columns)
    }

    /// [`dense`](Self::dense), for values that f32 would spoil.
    pub fn dense_f64(values: Vec<f64>, columns: usize) -> Result<Self> {
        Dense::features(values, columns)
    }

    /// Compressed sparse rows: row `i` has the `indices` and `values` in `offsets[i]..offsets[i + 1]`.
    /// A row's indices count from 0, and rise.
    pub fn sparse(offsets: Vec<usize>, indices: Vec<u32>, values: Vec<f64>, columns: usize) -> Result<Self> {
        let rows = offsets.len().saturating_sub(1);
        Self::check_shape(rows, columns)?;
        Ok(Self { storage: Arc::new(Sparse::new(offsets, indices, values, columns)?), rows, columns })
    }

    /// A `[rows, columns]` tensor of any backend. On a GPU it stays there. On a CPU backend its
    /// buffer is taken over, for kernels that read each row once in a pass.
    pub fn from_tensor(tensor: Tensor<2>) -> Result<Self> {
        let ([rows, columns], tensor) = (tensor.dims(), tensor.inner());
        Self::check_shape(rows, columns)?;
        match (is_cpu(&tensor.device()), tensor.dtype()) {
            (true, DType::F64) => Self::dense_f64(into_values(tensor)?, columns),
            (true, _) => Self::dense(into_values(tensor)?, columns),
            (false, _) => Ok(Self { storage: Arc::new(OnDevice::new(tensor)?), rows, columns }),
        }
    }

    /// Samples.
    pub fn rows(&self) -> usize {
        self.rows
    }

    /// Features of each sample.
    pub fn columns(&self) -> usize {
        self.columns
    }

    /// The non-zero values of a row, each with its column, counted from 0.
    pub fn row(&self, row: usize) -> Result<Vec<(usize, f64)>> {
        if row >= self.rows {
            return Err(Error::Data(format!("there is no row {row} among {} rows", self.rows)));
        }
        let mut entries = self.storage.entries_of(row)?;
        entries.retain(|&(_, value)| value != 0.0);
        Ok(entries)
    }

    /// These features where a fit on `device` wants them: dense ones go to a GPU.
    pub(crate) fn placed(&self, device: &Device) -> Self {
        match (!is_cpu(device)).then(|| self.storage.upload(device)).flatten() {
            Some(uploaded) => Self { storage: Arc::new(uploaded), ..*self },
            None => self.clone(),
        }
    }

    /// Whether every entry is known to be at most `limit` in size.
    pub(crate) fn is_within(&self, limit: f64) -> bool {
        self.storage.largest().is_some_and(|largest| largest <= limit)
    }

    /// Each column's mean, and its mean square.
    pub(crate) fn moments(&self) -> nys_core::Result<(Vec<f64>, Vec<f64>)> {
        let (mut sums, mut squares) = self.storage.column_sums()?;
        sums.iter_mut().chain(&mut squares).for_each(|sum| *sum /= self.rows as f64);
        Ok((sums, squares))
    }

    /// Each row's sum of squares.
    pub(crate) fn row_norms(&self) -> nys_core::Result<Vec<f64>> {
        self.storage.row_norms()
    }

    /// What a row costs, for each of a model's outputs.
    pub(crate) fn row_cost(&self) -> Cost {
        let (entries, each) = (self.storage.entries() as f64 / self.rows as f64, self.storage.entry_cost());
        Cost::new(
            20.0 + entries * each.gradient,
            5.0 + entries * each.product,
            0.5 + entries * each.block_product,
        )
    }

    /// Each row's inner products with `vectors` (`[count, columns]`), as `[rows, count]`.
    pub(crate) fn scores(&self, vectors: &[f64]) -> nys_core::Result<Vec<f64>> {
        let count = vectors.len() / self.columns;
        let mut scores = vec![0.0; self.rows * count];
        let sweep = Sweep { rows: Rows::all(self.rows), vectors, inputs: count, outputs: 0, rough: false };
        self.sweep(&sweep, &mut scores, &|_: Run| 0.0)?;
        Ok(scores)
    }

    fn check_shape(rows: usize, columns: usize) -> Result<()> {
        if rows == 0 || !(1..=Self::MAX_COLUMNS).contains(&columns) {
            let most = Self::MAX_COLUMNS;
            return Err(Error::Data(format!(
                "there are {rows} rows of {columns} features; at least one row, and 1 to {most} features, are needed"
            )));
        }
        Ok(())
    }
}

impl std::fmt::Debug for Features {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "Features({} x {}, {} entries)", self.rows, self.columns, self.storage.entries())
    }
}

fn not_finite(row: usize, column: usize) -> Error {
    Error::Data(format!("the feature at row {row}, column {column} is NaN or infinite"))
}
