//! The matrix of features.

use std::any::Any;
use std::sync::Arc;

use burn::tensor::{DType, Device, Element, Tensor};
use nys_core::internal::host::{into_values, is_cpu};
use nys_core::internal::threads;
use nys_optim::Cost;

use super::by_column::{ByColumn, Column};
use super::computed::{Computed, LONGEST_ROW};
use super::dense::Dense;
use super::device::OnDevice;
use super::row_access::RowAccess;
use super::simd::Value;
use super::sparse;
use super::storage::{Home, MOST_COLUMNS, Storage, check_shape};
use super::sweep::{RowRun, RowRunFn, Rows, Share, Sums, Sweep, add};
use crate::error::{Error, Result};

/// Entries up to this size are well scaled: they need no rescaling, and a sketch of them may use f32.
pub(crate) const LARGE: f64 = 4.0;

/// Below this many multiplications, waking a second thread costs more than it saves.
const PARALLEL_WORK: usize = 120_000;

/// A pass has up to this many shares for each thread, so that a thread on a busy core can take fewer. That is
/// if a share's sums hold at most the second figure of numbers, and so cost little to set up.
const SHARES_A_THREAD: usize = 4;
const SMALL_SUMS: usize = 1 << 14;
/// A share has at least this many entries for each column.
const SUMS_MARGIN: usize = 3;

/// Starting a row takes about as long as this many of its entries.
const ROW_OVERHEAD: usize = 8;
/// Rough nanoseconds for a row beside its entries, in the three uses that a [`Cost`] has.
const ROW_GRADIENT_COST: f64 = 20.0;
const ROW_PRODUCT_COST: f64 = 5.0;
const ROW_BLOCK_COST: f64 = 0.5;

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

impl Features {
    /// The most columns allowed, 2^26. Of sparse rows, only the columns in use cost time and memory.
    pub const MAX_COLUMNS: usize = MOST_COLUMNS;

    /// Row-major `values`, with `columns` in each row.
    pub fn dense(values: Vec<f32>, columns: usize) -> Result<Self> {
        Self::from_dense(values, columns)
    }

    /// [`dense`](Self::dense), for values that f32 would spoil.
    pub fn dense_f64(values: Vec<f64>, columns: usize) -> Result<Self> {
        Self::from_dense(values, columns)
    }

    fn from_dense<T: Value>(values: Vec<T>, columns: usize) -> Result<Self> {
        let rows = values.len() / columns.max(1);
        check_shape(rows, columns)?;
        Ok(Self { storage: Arc::new(Dense::new(values, columns)?), rows, columns })
    }

    /// Compressed sparse rows: row `i` has the `indices` and `values` in `offsets[i]..offsets[i + 1]`.
    /// A row's indices count from 0, and rise.
    pub fn sparse(offsets: Vec<usize>, indices: Vec<u32>, values: Vec<f64>, columns: usize) -> Result<Self> {
        let rows = offsets.len().saturating_sub(1);
        check_shape(rows, columns)?;
        Ok(Self { storage: sparse::build(offsets, indices, values, columns)?, rows, columns })
    }

    /// A `[rows, columns]` tensor of any backend. On a GPU it stays there. On a CPU backend its
    /// buffer is taken over, for kernels that read each row once in a pass.
    pub fn from_tensor(tensor: Tensor<2>) -> Result<Self> {
        let ([rows, columns], tensor) = (tensor.dims(), tensor.inner());
        check_shape(rows, columns)?;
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

    /// The features of a table with these `columns`.
    pub(crate) fn by_column(columns: Vec<Column>) -> Result<Self> {
        let table = ByColumn::new(columns);
        check_shape(table.rows, table.columns)?;
        Ok(Self::of_columns(table))
    }

    pub(super) fn of_columns(table: ByColumn) -> Self {
        Self { rows: table.rows, columns: table.columns, storage: Arc::new(table) }
    }

    /// The columns, if these are a table's features.
    pub(super) fn as_columns(&self) -> Option<&ByColumn> {
        (&*self.storage as &dyn Any).downcast_ref()
    }

    pub(crate) fn computed(storage: Computed) -> Self {
        Self { rows: storage.rows, columns: storage.columns(), storage: Arc::new(storage) }
    }

    /// The storage, if these are a kernel's features on landmarks.
    pub(crate) fn as_computed(&self) -> Option<&Computed> {
        (&*self.storage as &dyn Any).downcast_ref()
    }

    pub(crate) fn is_table(&self) -> bool {
        self.as_columns().is_some()
    }

    /// These features where a fit on `device` wants them: dense ones go to a GPU.
    pub(crate) fn placed(&self, device: &Device) -> Self {
        match (!is_cpu(device)).then(|| self.storage.upload(device)).flatten() {
            Some(storage) => Self { storage, ..*self },
            None => self.clone(),
        }
    }

    /// These features in host memory: a copy, if they are on a GPU.
    pub(crate) fn on_host(&self) -> Result<Self> {
        fn values<T: Element>(pieces: &[Tensor<2>]) -> nys_core::Result<Vec<T>> {
            pieces.iter().try_fold(Vec::new(), |mut values, piece| {
                values.append(&mut into_values(piece.clone())?);
                Ok(values)
            })
        }
        match self.storage.home() {
            Home::Host(_) | Home::Nowhere => Ok(self.clone()),
            Home::Device(_) if self.is_exact() => Self::dense_f64(values(self.pieces())?, self.columns),
            Home::Device(pieces) => Self::dense(values(pieces)?, self.columns),
        }
    }

    fn pieces(&self) -> &[Tensor<2>] {
        match self.storage.home() {
            Home::Host(_) | Home::Nowhere => &[],
            Home::Device(pieces) => pieces,
        }
    }

    /// Whether passes run in f64, as they do on the host.
    pub(crate) fn is_exact(&self) -> bool {
        self.pieces().iter().all(|piece| piece.dtype() == DType::F64)
    }

    /// The rows, if they are in host memory.
    pub(crate) fn row_access(&self) -> Option<&dyn RowAccess> {
        match self.storage.home() {
            Home::Host(rows) => Some(rows),
            Home::Device(_) | Home::Nowhere => None,
        }
    }

    /// If most columns are empty: the features without those, and the columns that are left.
    pub(crate) fn compacted(&self) -> Option<(Self, Vec<u32>)> {
        let (storage, used) = self.storage.compacted()?;
        Some((Self { storage, rows: self.rows, columns: used.len() }, used))
    }

    /// Whether a pass that allows f32 uses it.
    pub(crate) fn has_rough_passes(&self) -> bool {
        self.storage.is_f32()
    }

    pub(crate) fn is_sparse(&self) -> bool {
        self.storage.widest_row().is_some()
    }

    /// The most entries that a row holds.
    pub(crate) fn widest_row(&self) -> usize {
        self.storage.widest_row().unwrap_or(self.columns)
    }

    /// A length that no row exceeds.
    pub(crate) fn length_bound(&self) -> f64 {
        self.storage.largest().unwrap_or(f64::INFINITY) * (self.widest_row() as f64).sqrt()
    }

    /// The same, or less where a row is known to be shorter than its entries allow. Rounding follows the former.
    pub(crate) fn tight_length_bound(&self) -> f64 {
        self.as_computed().map_or_else(|| self.length_bound(), |_| LONGEST_ROW)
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
            ROW_GRADIENT_COST + entries * each.gradient,
            ROW_PRODUCT_COST + entries * each.product,
            ROW_BLOCK_COST + entries * each.block_product,
        )
    }

    /// Each row's inner products with `vectors` (`[count, columns]`), as `[rows, count]`.
    pub(crate) fn scores(&self, vectors: &[f64]) -> nys_core::Result<Vec<f64>> {
        self.scores_of(Rows::all(self.rows), vectors)
    }

    /// [`scores`](Self::scores) of some `rows`, of which there must be at least one.
    pub(crate) fn scores_of(&self, rows: Rows, vectors: &[f64]) -> nys_core::Result<Vec<f64>> {
        let count = vectors.len() / self.columns;
        let mut scores = vec![0.0; rows.len() * count];
        let sweep = Sweep { rows, vectors, inputs: count, outputs: 0, allows_f32: false };
        self.sweep(&sweep, &mut scores, &|_: RowRun| 0.0)?;
        Ok(scores)
    }
}

impl std::fmt::Debug for Features {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "Features({} x {}, {} entries)", self.rows, self.columns, self.storage.entries())
    }
}

impl Features {
    /// Runs `sweep`, on all threads if it is large. The split is fixed, so sums repeat exactly.
    /// Unless it is empty, `kept` (`[rows, inputs]`) gets what `each` left in the scores.
    pub(crate) fn sweep(
        &self,
        sweep: &Sweep,
        kept: &mut [f64],
        each: &dyn RowRunFn,
    ) -> nys_core::Result<Sums> {
        let Some(computed) = self.as_computed() else { return self.sweep_as_held(sweep, kept, each) };
        computed.kept();
        let mut vectors = sweep.vectors.to_vec();
        computed.factor.divide(&mut vectors, true);
        let mut sums = self.sweep_as_held(&Sweep { vectors: &vectors, ..sweep.clone() }, kept, each)?;
        computed.factor.divide(&mut sums.vectors, false);
        Ok(sums)
    }

    fn sweep_as_held(&self, sweep: &Sweep, kept: &mut [f64], each: &dyn RowRunFn) -> nys_core::Result<Sums> {
        let rows = sweep.rows.len();
        let entries = (self.storage.entries() / self.rows + ROW_OVERHEAD) * rows;
        // Each share has its own sums, which must stay small beside its part of the data.
        let useful =
            (entries * sweep.inputs.max(1) / (PARALLEL_WORK / 2)).min(entries / (SUMS_MARGIN * self.columns));
        let threads = if self.pieces().is_empty() { threads::count() } else { 1 };
        let is_fine = threads > 1 && sweep.inputs.max(sweep.outputs) * self.columns <= SMALL_SUMS;
        let shares = useful.clamp(1, if is_fine { SHARES_A_THREAD * threads } else { threads });
        let share = rows.div_ceil(shares);
        let run = |start: usize, kept: &mut [f64]| {
            let sweep = &Sweep { rows: sweep.rows.part(start..rows.min(start + share)), ..sweep.clone() };
            let mut pass = Share::new(sweep, self.columns, kept, each);
            self.storage.sweep(&mut pass).map(|()| pass.sums)
        };
        if share == rows {
            return run(0, kept);
        }
        let mut kept = kept.chunks_mut((share * sweep.inputs).max(1));
        let shares = (0..rows).step_by(share).map(|start| (start, kept.next().unwrap_or_default())).collect();
        let mut parts = threads::map(shares, |(start, kept)| run(start, kept));
        let mut total = parts.remove(0)?;
        for part in parts {
            let part = part?;
            total.loss += part.loss;
            add(&mut total.vectors, &part.vectors);
            add(&mut total.coefficients, &part.coefficients);
        }
        Ok(total)
    }
}
