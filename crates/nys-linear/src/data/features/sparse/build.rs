//! Checking sparse rows, and choosing how to hold them.

use std::sync::Arc;

use super::entries::{Index, One};
use super::layout::Layout;
use super::matrix::Sparse;
use crate::data::features::simd::Value;
use crate::data::features::storage::{Storage, not_finite};
use crate::error::{Error, Result};

/// The storage of these compressed rows, of which there must be at least one.
pub(in crate::data::features) fn build(
    offsets: Vec<usize>,
    mut indices: Vec<u32>,
    mut values: Vec<f64>,
    columns: usize,
) -> Result<Arc<dyn Storage>> {
    check(&offsets, &indices, &values, columns)?;
    let layout = Layout::new(offsets, &mut indices, &mut values);
    Ok(if values.iter().all(|&value| value == 1.0) {
        with_values(layout, indices, vec![One; values.len()], columns)
    } else if values.iter().all(|&value| f64::from(value as f32) == value) {
        let narrow: Vec<f32> = values.iter().map(|&value| value as f32).collect();
        drop(values);
        with_values(layout, indices, narrow, columns)
    } else {
        with_values(layout, indices, values, columns)
    })
}

fn with_values<V: Value>(
    layout: Layout,
    indices: Vec<u32>,
    values: Vec<V>,
    columns: usize,
) -> Arc<dyn Storage> {
    if columns > 1 << u16::BITS {
        return Arc::new(Sparse::new(layout, indices, values, columns));
    }
    Arc::new(Sparse::new(layout, indices.iter().map(|&index| u16::new(index)).collect(), values, columns))
}

fn check(offsets: &[usize], indices: &[u32], values: &[f64], columns: usize) -> Result<()> {
    let spans = offsets.first() == Some(&0) && offsets.last() == Some(&values.len()) && offsets.is_sorted();
    if !spans || indices.len() != values.len() {
        return Err(Error::Data(
            "offsets must rise from 0 to the number of values, each with one index".into(),
        ));
    }
    for (row, span) in offsets.windows(2).enumerate() {
        let (indices, values) = (&indices[span[0]..span[1]], &values[span[0]..span[1]]);
        if !indices.is_sorted_by(|a, b| a < b) || indices.last().is_some_and(|&last| last as usize >= columns)
        {
            return Err(Error::Data(format!("the indices of row {row} must rise, and stay below {columns}")));
        }
        if let Some(at) = values.iter().position(|value| !value.is_finite()) {
            return Err(not_finite(row, indices[at] as usize));
        }
    }
    Ok(())
}
