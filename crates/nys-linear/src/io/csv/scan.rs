//! Reading all rows into columns. One thread splits the next batch, while others convert the last.

use nys_core::internal::threads;

use super::column::Column;
use super::counts::Counts;
use super::fault::Fault;
use super::layout::Layout;
use super::rows::{Batch, Keep, Rows};

/// The columns are converted in up to this many shares.
const SHARES: usize = 32;

enum Work<'a, 'b> {
    Split(&'a mut Rows<'b>, &'a mut Batch),
    Convert(&'a mut [Column<'b>]),
}

/// Gives each of the `columns` its cells.
pub(super) fn scan<'a>(
    mut rows: Rows<'a>,
    layout: &Layout,
    columns: &mut [Column<'a>],
    keep: Keep,
) -> Result<Counts, Fault> {
    let (mut batch, mut next) = (Batch::default(), Batch::default());
    let mut split = rows.read_batch(&mut batch, keep);
    let share = columns.len().div_ceil(SHARES).max(1);
    while split.is_ok() && !batch.rows().is_empty() {
        let splitting = [Work::Split(&mut rows, &mut next)];
        let shares = splitting.into_iter().chain(columns.chunks_mut(share).map(Work::Convert)).collect();
        let mut results = threads::map(shares, |work| match work {
            Work::Split(rows, next) => rows.read_batch(next, keep),
            Work::Convert(columns) => columns.iter_mut().try_for_each(|column| column.read(&batch)),
        });
        split = results.remove(0);
        earliest_fault(results)?;
        rows.check_expansion(columns.iter().map(Column::bytes_held).sum())?;
        std::mem::swap(&mut batch, &mut next);
    }
    if split.is_err() {
        // The rows above the one that could not be split may hold an earlier fault.
        earliest_fault(columns.iter_mut().map(|column| column.read(&batch)).chain([split]))?;
    }
    if rows.counts.kept == 0 {
        let lack =
            if rows.counts.without_target > 0 { "with a value in the target's column" } else { "of data" };
        return Err(Fault::at(layout.line, format!("below this header there is no row {lack}")));
    }
    earliest_fault(threads::map(columns.iter_mut().collect(), Column::close))?;
    rows.counts.encoding = rows.encoding();
    Ok(rows.counts)
}

fn earliest_fault(results: impl IntoIterator<Item = Result<(), Fault>>) -> Result<(), Fault> {
    results.into_iter().filter_map(Result::err).min_by_key(|fault| fault.line).map_or(Ok(()), Err)
}

/// The decimal mark, if some of the `columns` show one and all of those agree.
pub(super) fn common_mark(columns: &[Column]) -> Option<char> {
    let mut marks = columns.iter().filter_map(Column::mark);
    let first = marks.next()?;
    marks.all(|mark| mark == first).then_some(first)
}
