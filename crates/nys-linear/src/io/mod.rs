//! Reading data files, and writing tables.

pub(crate) mod csv;
pub(crate) mod libsvm;
