//! Compressed sparse rows in host memory.

mod build;
mod entries;
mod layout;
mod matrix;
mod row;
mod row_access;
mod used_columns;

pub(super) use build::build;
